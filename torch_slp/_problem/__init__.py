"""The problem as a value: its losses, its penalties, and the units in which it is solved."""

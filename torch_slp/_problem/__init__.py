"""The optimisation problem: its losses, penalties, scaling and certificate."""

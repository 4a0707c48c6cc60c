"""Checks of the user's arguments, missing values and labels."""

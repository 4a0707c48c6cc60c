"""The losses, one to a file. `loss` says what they share."""

"""The methods, one to a file. `choice` picks among them, and `method` says what they share."""

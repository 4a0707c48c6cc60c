"""The methods, each in a folder. `method` says what they share, and `choice` picks one."""

"""The losses beside the squared one, a file for each. `problem.Loss` says what they share."""

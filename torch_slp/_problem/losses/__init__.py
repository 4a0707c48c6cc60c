"""The losses other than the squared one. Each subclasses `problem.Loss`."""

"""The three methods that drive the backends' iteration: paper, restarted and sharpened."""

"""The `torch-slp` command. Torch is imported only once the files have been read."""

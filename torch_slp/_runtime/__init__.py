"""Compiling, threads, memory, messages, and what the package must know of torch."""

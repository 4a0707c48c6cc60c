"""Run-time support: compilation, threads, memory, messages, and the state of torch."""

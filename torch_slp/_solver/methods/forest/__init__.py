"""Chains and trees, by dynamic programming."""

"""Rewrites that make a small program run fast on a CPU."""

"""Derivatives that JAX lacks, such as reverse mode through a loop of unknown length."""

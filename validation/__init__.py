"""Runs the studies in configs/ and holds them against reference values: `make validate`."""

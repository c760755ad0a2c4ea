"""Compilation of the calls that users make, and reuse of the compiled programs."""

"""Orbit determination: the problem, its batch fit and its sequential filter."""

"""Fits of several experiments that share parameters."""

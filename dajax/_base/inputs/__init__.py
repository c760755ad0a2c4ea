"""Validation of what users pass: arrays, dates and functions."""

"""Presentation of results: their labels, their tables and their summaries."""

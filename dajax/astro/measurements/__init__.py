"""Tracking records, ground stations, and the models of what the stations measure."""

"""Instants, time scales, leap seconds and the Earth's orientation parameters."""

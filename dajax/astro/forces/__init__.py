"""The forces on a satellite, its manoeuvres, and the tables that they read."""

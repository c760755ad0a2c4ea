"""Initial orbit determination: the orbits that fit an arc, found from its records alone."""

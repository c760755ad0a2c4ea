"""A regular package, so that no top-level `tests` that a dependency installs can hide it."""

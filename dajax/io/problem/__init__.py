"""From files, and the keys of the command line, to the arguments of an `OrbitProblem`."""

"""Integration of a smooth system: the solvers, their step control and their derivatives."""

"""Nonlinear estimation in JAX: Taylor maps of flows, high-order filters and variational fits."""

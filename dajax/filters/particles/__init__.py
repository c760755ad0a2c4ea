"""The particle filter: how a cloud moves, is weighed, and is renewed."""

from dajax.filters.particles.filter import ParticleFilter

__all__ = ["ParticleFilter"]

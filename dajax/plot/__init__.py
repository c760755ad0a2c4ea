"""Figures of results. Each function draws on the matplotlib axes it is given, and returns them."""

from typing import TYPE_CHECKING

from dajax._base.lazy import export_lazily

if TYPE_CHECKING:
    from dajax.plot.clouds import cloud, mixture, pieces
    from dajax.plot.encounter import collision_rate, encounter_plane
    from dajax.plot.filters import estimate, losses, prediction
    from dajax.plot.fits import costate, profiles, sample_size
    from dajax.plot.residuals import orbit_residuals, residuals
    from dajax.plot.studies import budget, errors, nees, nis, rmse

__all__ = [
    "budget",
    "cloud",
    "collision_rate",
    "costate",
    "encounter_plane",
    "errors",
    "estimate",
    "losses",
    "mixture",
    "nees",
    "nis",
    "orbit_residuals",
    "pieces",
    "prediction",
    "profiles",
    "residuals",
    "rmse",
    "sample_size",
]

export_lazily(__name__)

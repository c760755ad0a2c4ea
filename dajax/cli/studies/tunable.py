"""The settings of a filter and its model that a config can tune, by name."""

from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

import dajax
from dajax._base.errors import InputError
from dajax._base.results.labels import with_fields
from dajax._base.trees import dotted
from dajax.dynamics import Dynamics
from dajax.io.schema import choose


class TunableSettings(eqx.Module):
    """Builds `(filter, model, prior)` from a dict of settings.

    A noise or the prior is tuned by a factor on each of its standard deviations, and an entry of
    `args` or an option of the filter directly.

    Attributes:
        density: The spectral density of an orbit's white acceleration, if the model is an orbit's.
            One factor then tunes all three axes.
    """

    filter: dajax.Filter
    model: dajax.Model
    prior: dajax.Distribution
    density: float | None

    def start(self, names: Iterable[str]) -> dict[str, Any]:
        """The starting value of each of the settings `names`. Raises for an unknown one."""
        dynamics = self.model.dynamics
        diffusion = _diffusion(dynamics)
        noise = dynamics.noise
        sensor = self.model.sensor
        factors = {} if sensor.has_likelihood else {"sensor_noise": sensor.size}
        factors["prior"] = len(self.prior.mean)
        if diffusion is not None or noise is not None:
            sources = 0 if diffusion is None else diffusion.shape[1]
            sources += 0 if noise is None else len(noise.mean)
            factors["process_noise"] = 1 if self.density else sources
        valid = {name: dajax.Positive(np.ones(size)) for name, size in factors.items()}
        for name, value in self._numbers().items():
            # Tuned by its logarithm, a constant of any size moves at the same relative pace.
            valid[name] = dajax.Positive(value) if (np.asarray(value) > 0).all() else value
        try:
            chosen = [choose(name, valid, "setting") for name in names]
        except InputError as error:
            raise InputError(f"in 'tune': {error}. A noise needs a value to start from") from None
        return {name: valid[name] for name in chosen}

    def __call__(self, params: Mapping[str, Any]) -> tuple[Any, dajax.Model, dajax.Distribution]:
        def replace(path: Any, leaf: Any) -> Any:
            return params.get(dotted(path), leaf)

        tuned = jax.tree.map_with_path(replace, {"args": self.model.args, "filter": self.filter})
        dynamics = self.model.dynamics
        sensor = self.model.sensor
        prior = self.prior
        if "process_noise" in params:  # the diffusion's factors come first, and then the noise's
            factors = params["process_noise"]
            diffusion = _diffusion(dynamics)
            if diffusion is not None:
                # In this form only the factors, not the matrix, are differentiated in the solver.
                scaled = jax.tree_util.Partial(_scaled, diffusion, factors[: diffusion.shape[1]])
                dynamics = eqx.tree_at(lambda dynamics: dynamics.diffusion, dynamics, scaled)
            noise = dynamics.noise
            if noise is not None:
                noise = _stretched(noise, factors[-len(noise.mean) :])
                dynamics = eqx.tree_at(lambda dynamics: dynamics.noise, dynamics, noise)
        if "sensor_noise" in params:
            noise = _stretched(sensor.noise, params["sensor_noise"])
            sensor = with_fields(sensor, noise=noise)
        if "prior" in params:
            prior = _stretched(prior, params["prior"])
        model = with_fields(self.model, dynamics=dynamics, sensor=sensor, args=tuned["args"])
        return tuned["filter"], model, prior

    def describe(self, params: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """Convert the settings to the values that a config would state, such as deviations."""
        _, model, prior = self(params)
        spreads = {"sensor_noise": model.sensor.noise, "prior": prior}
        values = {}
        for name, value in params.items():
            if name in spreads:
                values[f"{name}_std"] = spreads[name].std
            elif name != "process_noise":
                values[name] = value
            elif self.density:
                values["process_noise_m2_s3"] = self.density * value[0] ** 2
            else:
                diffusion = _diffusion(model.dynamics)
                if diffusion is not None:
                    values["diffusion"] = diffusion()
                if model.dynamics.noise is not None:
                    values["process_noise_std"] = model.dynamics.noise.std
        return {name: np.asarray(value) for name, value in values.items()}

    def _numbers(self) -> dict[str, Any]:
        """The floats of `args` and of the filter that can be tuned, by their dotted names."""
        leaves = jax.tree.leaves_with_path(
            {"args": self.model.args, "filter": self.filter},
            is_leaf=lambda node: isinstance(node, dajax.Signal),  # an input is known
        )
        estimated = {f"args.{dotted(path)}" for path in self.model.dynamics.parameters.paths}
        return {
            dotted(path): leaf
            for path, leaf in leaves
            if dotted(path) not in estimated
            and (isinstance(leaf, float) or eqx.is_inexact_array(leaf))
        }


def _diffusion(dynamics: Dynamics) -> Any:
    return dynamics.diffusion if isinstance(dynamics, dajax.ODE) else None


def _scaled(diffusion: Any, factors: Any, *_: Any) -> Any:
    """A diffusion matrix with its columns scaled. It ignores the ODE's `(t, x, args)`."""
    return diffusion * factors[None, :]


def _stretched(distribution: dajax.Distribution, factors: Any) -> dajax.Distribution:
    """Multiply each component's deviation from the distribution's mean by its factor."""
    mean = distribution.mean
    if isinstance(distribution, dajax.Discrete):
        points = mean[None, :] + factors[None, :] * (distribution.points - mean[None, :])
        return dajax.Discrete(points, distribution.weights)
    if isinstance(distribution, dajax.StudentT):  # whose density is that of its `scale`
        return dajax.StudentT(mean, factors * distribution.scale, distribution.dof)
    return eqx.tree_at(lambda d: d.chol, distribution, factors[:, None] * distribution.chol)

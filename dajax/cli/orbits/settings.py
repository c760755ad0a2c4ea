"""The config keys that `track` and `fit` share: those of the problem, and those of the results."""

from typing import Annotated, Any

import pydantic

from dajax import astro
from dajax.cli.config.schema import Config
from dajax.cli.output.terminal import warn
from dajax.io.problem.keys import Frame, Instant, ProblemKeys
from dajax.io.schema import Positive, fold_key

# The probability that a good record passes the test for outliers, which is called the gate.
Gate = Annotated[float, pydantic.Field(gt=0, le=1)]


class OrbitSettings(ProblemKeys, Config):
    """The keys of a command that estimates an orbit."""

    out_epoch: Instant | None = None
    out_frame: Frame = "GCRF"
    out_step: Positive = 300.0
    oem_covariances: bool = True

    @pydantic.model_validator(mode="before")
    @classmethod
    def _gate_off(cls, table: Any) -> Any:
        """Turn the word for a gate that is off into a probability of 1, which keeps all records."""

        def is_off(key: str, value: Any) -> bool:
            word = str(value).strip().casefold()
            return fold_key(key) == "gate" and word in ("off", "false", "none", "no")

        return {key: 1.0 if is_off(key, value) else value for key, value in table.items()}

    def problem(self, **changes: Any) -> astro.OrbitProblem:
        """Read the files and make the problem, with these changes to its keys. Print its notes."""
        # Only `dajax track` has the key `process_noise`.
        names = [*ProblemKeys.model_fields, "process_noise"]
        keys = {name: value for name, value in self if name in names} | changes
        orbit = astro.OrbitProblem.from_files(*keys.pop("files"), **keys)
        for note in orbit.notes:
            warn(note)
        return orbit

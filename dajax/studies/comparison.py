"""`compare`: several estimators on the same draws."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from dajax._base.errors import InputError
from dajax.studies.monte_carlo import compile_studies, monte_carlo
from dajax.studies.scenario import Scenario
from dajax.studies.study import Study

Components = int | Sequence[int] | slice


class Comparison(Mapping[str, Study]):
    """A `Study` for each estimator, by name. It prints as its `table`."""

    def __init__(self, studies: Mapping[str, Study]) -> None:
        self._studies = dict(studies)

    def __getitem__(self, name: str) -> Study:
        return self._studies[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._studies)

    def __len__(self) -> int:
        return len(self._studies)

    def table(self, components: Components = slice(None), scale: float = 1.0, row: int = -1) -> str:
        """The statistics at one row. Errors are lengths over `components`, times `scale`."""
        lines: list[Any] = [("", "RMS error", "predicted", "bias", "NEES", "NIS", "failed")]
        for name, study in self.items():
            errors = (study.rmse, study.predicted_std, study.bias)
            numbers = [*(scale * length(x, components) for x in errors), study.nees, study.nis]
            lines.append((name, *(f"{x[row]:.4g}" for x in numbers), str(study.failed)))
        width = max(map(len, self), default=0)
        return "\n".join(
            name.ljust(width) + "".join(cell.rjust(11) for cell in cells) for name, *cells in lines
        )

    __repr__ = table


def compare(
    estimators: Mapping[str, Any],
    scenario: Scenario,
    runs: int,
    key: PRNGKeyArray,
    *,
    keep: bool | int = False,
) -> Comparison:
    """`monte_carlo` for each of `estimators`, as in `{"EKF": EKF(), "UKF": UKF()}`.

    They meet the same truths and the same noise, so small differences between them are real.
    """
    if not isinstance(estimators, Mapping):
        raise InputError('`estimators` must name each one, as in {"EKF": EKF(), "UKF": UKF()}.')
    compile_studies(estimators.values(), scenario, runs, key)
    return Comparison(
        {name: monte_carlo(one, scenario, runs, key, keep=keep) for name, one in estimators.items()}
    )


def pick(values: Float[ArrayLike, "*rows n"], components: Components) -> np.ndarray:
    """`components` of the last axis, which is kept."""
    values = np.asarray(values)
    try:
        return values[..., np.atleast_1d(np.arange(values.shape[-1])[np.s_[components,]])]
    except IndexError:
        raise InputError(
            f"The state has components 0 to {values.shape[-1] - 1}, and not {components!r}."
        ) from None


def length(values: Float[ArrayLike, "*rows n"], components: Components) -> np.ndarray:
    return np.linalg.norm(pick(values, components), axis=-1)


def variance(covs: Float[ArrayLike, "*rows n n"], components: Components) -> np.ndarray:
    """The sum of the variances of `components`."""
    return pick(np.diagonal(covs, axis1=-2, axis2=-1), components).sum(axis=-1)

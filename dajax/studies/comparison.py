"""`compare`: several estimators on the same draws."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from dajax._base.errors import InputError
from dajax._base.results.display import Lines, html_table, text_table
from dajax._base.results.labels import Names, labels_of
from dajax._base.results.tables import import_pandas
from dajax.spaces.names import error_names
from dajax.studies.monte_carlo import compile_studies, monte_carlo
from dajax.studies.scenario import Scenario
from dajax.studies.study import Study
from dajax.studies.trials import Estimator

if TYPE_CHECKING:
    import pandas

Components = int | str | Sequence[int | str] | slice

_MOST_COLUMNS = 16


class Comparison(Mapping[str, Study]):
    """A `Study` for each estimator, by name. It prints as its `table`.

    Args:
        studies: The studies, by name.
    """

    def __init__(self, studies: Mapping[str, Study]) -> None:
        self._studies = dict(studies)

    def __getitem__(self, name: str) -> Study:
        return self._studies[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._studies)

    def __len__(self) -> int:
        return len(self._studies)

    def table(self, components: Components = slice(None), scale: float = 1.0, row: int = -1) -> str:
        """The statistics at one row. Errors are lengths over `components`, times `scale`.

        Args:
            components: The entries of the state to combine, such as the position's, by index or by
                name. Where the model has `names`, each one's error also gets a column.
            scale: A factor for the errors, to change their units.
            row: Which row.

        Returns:
            A line of text for each estimator.
        """
        return "\n".join(text_table(self._lines(components, scale, row), gap=1, least_width=11))

    def to_dataframe(self) -> "pandas.DataFrame":
        """The studies' tables, side by side.

        Returns:
            The columns of `Study.to_dataframe`, below the name of each estimator.
        """
        tables = {name: study.to_dataframe() for name, study in self.items()}
        return import_pandas().concat(tables, axis=1, names=["estimator", None], sort=False)

    def _lines(self, components: Components, scale: float, row: int) -> Lines:
        """The cells of the table: a header, and a line for each estimator."""
        own = self._named_columns(components)
        header = ("RMS error", "predicted", "bias", "NEES", "NIS", "inconsistent", "failed")
        lines: Lines = [("", *header, *(f"RMS {name}" for name in own))]
        for name, study in self.items():
            names = components_of(study)
            errors = (study.rmse, study.predicted_std, study.bias)
            chosen = indices(components, names)
            numbers = [*(scale * length(x, chosen) for x in errors), study.nees, study.nis]
            each = scale * pick(study.rmse, indices(own, names))[row]
            cells = (
                *(f"{x[row]:.4g}" for x in numbers),
                str(study.inconsistent),
                str(study.failed),
            )
            lines.append((name, *cells, *(f"{x:.4g}" for x in each)))
        return lines

    def _named_columns(self, components: Components) -> Names:
        """The components that get their own columns: none unless all the studies name the same."""
        found = {
            tuple(names[i] for i in indices(components, names)) if labels_of(study).states else ()
            for study, names in zip(self.values(), map(components_of, self.values()), strict=True)
        }
        own = found.pop() if len(found) == 1 else ()
        return own if len(own) <= _MOST_COLUMNS else ()

    def _repr_html_(self) -> str:
        return html_table(self._lines(slice(None), 1.0, -1))

    __repr__ = table


def compare(
    estimators: Mapping[str, Estimator],
    scenario: Scenario,
    runs: int,
    key: PRNGKeyArray,
    *,
    keep: bool | int = False,
) -> Comparison:
    """`monte_carlo` for each of `estimators`, as in `{"EKF": EKF(), "UKF": UKF()}`.

    Each gets the same true states and the same noise, so small differences between them are real.

    Args:
        estimators: Filters or batch methods, by name.
        scenario: What to simulate.
        runs: How many runs to make with each.
        key: A random key.
        keep: As in `monte_carlo`.

    Returns:
        A `Study` for each name.

    Example:
        ```python
        walk = dj.Transition(lambda t, x, args: x, dj.Gaussian(0.0, std=1.0))
        model = dj.Model(walk, dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=1.0)))
        scenario = dj.Scenario(model, dj.Gaussian(0.0, std=1.0), times=[1.0, 2.0])
        print(dj.compare({"EKF": dj.EKF(), "UKF": dj.UKF()}, scenario, 100, jax.random.key(0)))
        ```
    """
    if not isinstance(estimators, Mapping):
        raise InputError('`estimators` must name each one, as in {"EKF": EKF(), "UKF": UKF()}.')
    compile_studies(estimators.values(), scenario, runs, key)
    return Comparison(
        {name: monte_carlo(one, scenario, runs, key, keep=keep) for name, one in estimators.items()}
    )


def components_of(study: Study) -> Names:
    """The names of the components of a study's errors."""
    return error_names(labels_of(study), study.rmse.shape[-1])


def indices(components: Components, names: Names) -> list[int]:
    """The indices among `names` of `components`, which are given by index, slice or name."""

    def find(one: Any) -> Any:
        if isinstance(one, str) and one not in names:
            raise InputError(f"There is no component {one!r}, only {', '.join(names)}.")
        return names.index(one) if isinstance(one, str) else one

    if isinstance(components, list | tuple):
        components = [find(one) for one in components]
    return pick(np.arange(len(names)), find(components)).tolist()


def pick(values: Float[ArrayLike, "*rows n"], components: Any) -> np.ndarray:
    """Select `components` along the last axis, keeping that axis even for a single index."""
    values = np.asarray(values)
    try:
        return values[..., np.atleast_1d(np.arange(values.shape[-1])[np.s_[components,]])]
    except IndexError:
        raise InputError(
            f"The state has components 0 to {values.shape[-1] - 1}, and not {components!r}."
        ) from None


def length(values: Float[ArrayLike, "*rows n"], components: Components) -> np.ndarray:
    """The Euclidean norm of `components`."""
    return np.linalg.norm(pick(values, components), axis=-1)


def variance(covs: Float[ArrayLike, "*rows n n"], components: Components) -> np.ndarray:
    """The sum of the variances of `components`."""
    return pick(np.diagonal(covs, axis1=-2, axis2=-1), components).sum(axis=-1)

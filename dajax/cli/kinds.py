"""The kinds of job that a config can describe, and the one way in which any of them is run."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from dajax._base.errors import InputError
from dajax.cli import collision
from dajax.cli.config.schema import Config, choose, fold_key, override, validate
from dajax.cli.orbits import fit, track
from dajax.cli.output.folder import Output
from dajax.cli.output.terminal import say
from dajax.cli.studies import propagation, sample_size, study, tuning


class Kind(NamedTuple):
    """`run(settings, output)` prints its tables, fills `output`, and returns the summary.

    `files(settings)` names the files that it may write.
    """

    settings: type[Config]
    run: Callable[[Any, Output], Mapping[str, Any]]
    files: Callable[[Any], Iterable[str]] = lambda _: ()


def _always(*names: str) -> Callable[[Any], Iterable[str]]:
    return lambda _: names


_STUDY = _always("statistics.csv", "errors.png", "comparison.png", "budget.png")
_PROPAGATION = _always("errors.csv", "cloud.png", "pieces.png")
_SAMPLE_SIZE = _always("statistics.csv", "sample-size.png", "costate.png")
_ORBIT = _always("orbit.oem", "orbit.csv", "residuals.csv", "residuals.png")

KINDS = {
    "study": Kind(study.Settings, study.run, _STUDY),
    "propagation": Kind(propagation.Settings, propagation.run, _PROPAGATION),
    "tuning": Kind(tuning.Settings, tuning.run, _always("losses.csv", "losses.png")),
    "sample-size": Kind(sample_size.Settings, sample_size.run, _SAMPLE_SIZE),
    "track": Kind(track.Settings, track.run, _ORBIT),
    "fit": Kind(fit.Settings, fit.run, _ORBIT),
    "collision": Kind(collision.Settings, collision.run, collision.figures),
}


def run_job(table: Mapping[str, Any], path: Path | None = None) -> None:
    """Check `table`, which came from the config at `path` or from flags, and do what it says."""
    given = {fold_key(key): value for key, value in table.items()}
    if "kind" not in given:
        raise InputError(f"{path}: 'kind' is missing; choose from {', '.join(KINDS)}")
    name = choose(given["kind"], KINDS, f"kind in {path}:")
    out = given.get("out", Path("results", path.stem if path else name).absolute())
    settings = validate(KINDS[name].settings, override(table, {"kind": name, "out": out}), path)
    output = Output(settings, KINDS[name].files(settings))
    files = output.commit(KINDS[name].run(settings, output))
    say(f"Wrote {', '.join(files)} to {settings.out}")
    if output.failure:
        raise output.failure

"""The kinds of job that a config can describe, and the one way in which any of them is run."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from dajax._base.errors import InputError
from dajax.cli import collision
from dajax.cli.config.schema import Config, override
from dajax.cli.orbits import fit, track
from dajax.cli.output.folder import Output
from dajax.cli.output.terminal import say
from dajax.cli.studies import propagation, sample_size, study, tuning
from dajax.io.schema import choose, fold_key, validate


class Job(NamedTuple):
    """One kind of job.

    Attributes:
        settings: The schema of its config.
        run: Takes the settings and an `Output`. It prints the job's tables, fills the output, and
            returns the summary.
        files: Takes the settings, and names the files that the job may write.
    """

    settings: type[Config]
    run: Callable[[Any, Output], Mapping[str, Any]]
    files: Callable[[Any], Iterable[str]] = lambda _: ()


def _fixed_files(*names: str) -> Callable[[Any], Iterable[str]]:
    """The `files` of a job that always writes the same ones."""
    return lambda _: names


_STUDY = _fixed_files("statistics.csv", "errors.png", "comparison.png", "budget.png")
_PROPAGATION = _fixed_files("errors.csv", "cloud.png", "pieces.png")
_TUNING = _fixed_files("losses.csv", "losses.png")
_SAMPLE_SIZE = _fixed_files("statistics.csv", "sample-size.png", "costate.png")
_ORBIT = _fixed_files("orbit.oem", "orbit.csv", "residuals.csv", "residuals.png")

KINDS = {
    "study": Job(study.StudySettings, study.run, _STUDY),
    "propagation": Job(propagation.PropagationSettings, propagation.run, _PROPAGATION),
    "tuning": Job(tuning.TuningSettings, tuning.run, _TUNING),
    "sample-size": Job(sample_size.SampleSizeSettings, sample_size.run, _SAMPLE_SIZE),
    "track": Job(track.TrackSettings, track.run, _ORBIT),
    "fit": Job(fit.FitSettings, fit.run, _ORBIT),
    "collision": Job(collision.CollisionSettings, collision.run, collision.figures),
}


def run_job(table: Mapping[str, Any], path: Path | None = None) -> None:
    """Validate and run the job in `table`, which came from the config at `path` or from flags."""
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

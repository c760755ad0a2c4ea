"""The kinds of job that a config can describe, and the one way in which any of them is run."""

from collections.abc import Callable, Mapping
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
    """`run(settings, output)` prints its tables, fills `output`, and returns the summary."""

    settings: type[Config]
    run: Callable[[Any, Output], Mapping[str, Any]]


KINDS = {
    "study": Kind(study.Settings, study.run),
    "propagation": Kind(propagation.Settings, propagation.run),
    "tuning": Kind(tuning.Settings, tuning.run),
    "sample-size": Kind(sample_size.Settings, sample_size.run),
    "track": Kind(track.Settings, track.run),
    "fit": Kind(fit.Settings, fit.run),
    "collision": Kind(collision.Settings, collision.run),
}


def run_job(table: Mapping[str, Any], path: Path | None = None) -> None:
    """Check `table`, which came from the config at `path` or from flags, and do what it says."""
    given = {fold_key(key): value for key, value in table.items()}
    if "kind" not in given:
        raise InputError(f"{path}: 'kind' is missing; choose from {', '.join(KINDS)}")
    name = choose(given["kind"], KINDS, f"kind in {path}:")
    out = given.get("out", Path("results", path.stem if path else name).absolute())
    settings = validate(KINDS[name].settings, override(table, {"kind": name, "out": out}), path)
    output = Output(settings)
    files = output.commit(KINDS[name].run(settings, output))
    say(f"Wrote {', '.join(files)} to {settings.out}")
    if output.failure:
        raise output.failure

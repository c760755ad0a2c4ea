"""The commands, their flags and their exit statuses."""

import contextlib
import io
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

import jax
import platformdirs
import typer
from typer import Argument, Option

from dajax._base.errors import DajaxError, NumericalError
from dajax.cli.config import override, parse_assignments, read_table
from dajax.cli.inspection import inspect_file
from dajax.cli.terminal import say, warn

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Out = Annotated[Path | None, Option(metavar="DIR", help="Folder for the results.")]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Set any config key, such as filter.order=3."),
]


Files = Annotated[
    list[str], Argument(metavar="FILE", help="SP3, TDM, OEM, CRD, CPF, AER or CSV files.")
]


def _flag(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help)


# Every flag is text here: the config's schema converts it, and words its errors.
Object = Annotated[str | None, _flag("NAME", "The object, if the files have several.")]
Hours = Annotated[str | None, _flag("H", "Use this many hours from the first record.")]
Step = Annotated[str | None, _flag("S", "Seconds between the records used.")]
Sigma = Annotated[str | None, _flag("M", "Noise: metres, or a list such as range=20,azel=0.02.")]
Forces = Annotated[str | None, _flag("j2|full", "full (default) adds Sun, Moon and radiation.")]
Degree = Annotated[str | None, _flag("N", "Degree and order of the gravity field (20).")]
Gravity = Annotated[str | None, _flag("FILE", "An ICGEM gravity field in place of EGM2008.")]
Drag = Annotated[bool | None, Option("--drag", help="Add drag, with a fitted coefficient.")]
Stations = Annotated[
    list[str] | None, _flag("FILE|NAME=LAT,LON,H", "A SINEX file or one station. Repeat it.")
]
Guess = Annotated[
    str | None, _flag("FILE|STATE", "An orbit file, or EPOCH,X,Y,Z,VX,VY,VZ[,FRAME].")
]
Estimate = Annotated[str | None, _flag("NAMES", "Parameters to estimate, as in cr,range_bias.")]
PredictHours = Annotated[str | None, _flag("H", "Hours to predict past the last record used (24).")]


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"dajax {version('dajax')}")
        raise typer.Exit


@app.callback()
def _dajax(
    _: Annotated[
        bool, Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Nonlinear estimation: high-order filters, batch fits and Monte Carlo studies."""


@app.command()
def run(
    config: Annotated[Path, Argument(metavar="CONFIG.toml")],
    runs: Annotated[int | None, Option(metavar="N", help="Monte Carlo runs.")] = None,
    out: Out = None,
    assignments: Assignments = None,
) -> None:
    """Do what a config describes: a study, a propagation, a track, a fit or a tuning."""
    _start(config, {"runs": runs, "out": out and out.absolute(), "assignments": assignments})


@app.command()
def track(
    context: typer.Context,
    files: Files,
    object: Object = None,
    filter: Annotated[
        str | None,
        _flag("NAME", "ekf, iekf, ukf, hnekf (default), haekf, hodakf, damap or particle."),
    ] = None,
    process_noise: Annotated[str | None, _flag("Q", "White acceleration in m^2/s^3.")] = None,
    hours: Hours = None,
    step: Step = None,
    sigma: Sigma = None,
    forces: Forces = None,
    degree: Degree = None,
    gravity: Gravity = None,
    drag: Drag = None,
    stations: Stations = None,
    guess: Guess = None,
    estimate: Estimate = None,
    predict_hours: PredictHours = None,
    out: Out = None,
    assignments: Assignments = None,
) -> None:
    """Filter tracking data, record by record."""
    _start(None, {"kind": "track", **context.params})


@app.command()
def fit(
    context: typer.Context,
    files: Files,
    object: Object = None,
    method: Annotated[str | None, _flag("NAME", "gauss-newton (default) or variational.")] = None,
    hours: Hours = None,
    step: Step = None,
    sigma: Sigma = None,
    forces: Forces = None,
    degree: Degree = None,
    gravity: Gravity = None,
    drag: Drag = None,
    stations: Stations = None,
    guess: Guess = None,
    estimate: Estimate = None,
    predict_hours: PredictHours = None,
    out: Out = None,
    assignments: Assignments = None,
) -> None:
    """Fit an orbit to tracking data, then predict it against any later data."""
    _start(None, {"kind": "fit", **context.params})


@app.command()
def inspect(
    file: Annotated[Path, Argument(metavar="FILE")],
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Say what a file holds, as dajax reads it."""
    inspect_file(file, as_json)


def _start(config: Path | None, flags: dict[str, Any]) -> None:
    """Run the job of a config, of flags, or of a config that flags override."""
    # Imported here so that `inspect` and `--help` do not wait for matplotlib.
    from dajax.cli.kinds import run_job

    given = {key: value for key, value in flags.items() if value not in (None, (), [])}
    assignments = parse_assignments(given.pop("assignments", ()))
    table = override(read_table(config) if config else {}, given)
    _keep_compiled_programs()
    run_job(override(table, assignments), config)


def _keep_compiled_programs() -> None:
    """Point JAX's persistent cache at the user's cache folder, unless JAX was given another."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError):
            folder = platformdirs.user_cache_dir("dajax", ensure_exists=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", folder)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and exit with 0, with 1 for a failed estimate, or with 2 for bad input."""
    jax.config.update("jax_enable_x64", True)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="dajax")
    except DajaxError as error:
        # Advice on `throw` is for callers in Python.
        warn(str(error).partition(" Pass throw=False")[0], "error", "bold red")
        sys.exit(1 if isinstance(error, NumericalError) else 2)

"""The commands, their flags and their exit statuses."""

import atexit
import contextlib
import gc
import io
import logging
import sys
from collections.abc import Sequence
from inspect import Parameter, Signature
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from dajax._base.errors import DajaxError, InputError, Note, NumericalError
from dajax._base.progress import shown, step
from dajax._base.version import __version__
from dajax.cli.output.terminal import say, warn

# Each command imports what it needs, so that `--help` and a bad argument do not wait for JAX.
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
# Whether the process is this command alone, and not a program that gave `main` its arguments.
_is_whole_process = False

Out = Annotated[Path | None, Option(metavar="DIR", help="Folder for the results.")]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Set any config key, such as filter.order=3."),
]


Files = Annotated[
    list[str], Argument(metavar="FILE", help="SP3, TDM, OEM, CRD, CPF, AER, Horizons or CSV files.")
]


def _flag(metavar: str, help: str, kind: Any = str) -> Any:
    """A flag is taken as text: the config's schema converts it, and words its errors."""
    return Annotated[kind | None, Option(metavar=metavar, help=help)]


_ORBIT_FLAGS = {
    "object": _flag("NAME", "The object, if the files have several."),
    "start": _flag("TIME", "Use the records from this UTC instant on."),
    "hours": _flag("H", "Use this many hours from --start or the first record."),
    "step": _flag("S", "Seconds between the records used."),
    "sigma": _flag("M", "Noise: metres, or a list such as range=20,azel=0.02."),
    "forces": _flag(
        "j2|full|precise", "full (default) adds Sun, Moon and radiation; precise, tides too."
    ),
    "degree": _flag("N", "Degree and order of the gravity field (20)."),
    "gravity": _flag("FILE", "An ICGEM gravity field in place of EGM2008."),
    "drag": Annotated[bool | None, Option("--drag", help="Add drag, with a fitted coefficient.")],
    "space_weather": _flag("FILE", "CelesTrak's indices: drag, in the air of NRLMSISE-00."),
    "stations": _flag("FILE|NAME=LAT,LON,H", "A SINEX file or one station. Repeat it.", list[str]),
    "manoeuvres": Annotated[
        list[str] | None,
        Option(
            "--manoeuvre",
            metavar="TIME[,DURATION]",
            help="Estimate a burn there, or take an OPM's. Repeat it.",
        ),
    ],
    "guess": _flag(
        "FILE|STATE",
        "An orbit file, TLE or OMM, a summary.json to continue, or EPOCH,X,Y,Z,VX,VY,VZ[,FRAME].",
    ),
    "estimate": _flag("NAMES", "Parameters to estimate, as in cr,range_bias."),
    "predict_hours": _flag("H", "Hours to predict past the last record used (24)."),
    "out": Out,
    "assignments": Assignments,
}


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"dajax {__version__}")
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
    if runs is not None and runs < 1:
        raise InputError(f"'runs' is '{runs}': should be greater than 0")
    _start(config, {"runs": runs, "out": out and out.absolute(), "assignments": assignments})


def _add_orbit_command(kind: str, help: str, **own_flags: Any) -> None:
    """Typer reads a command's flags from its signature, which is put together here."""

    def command(**flags: Any) -> None:
        _start(None, {"kind": kind, **flags})

    flags = own_flags | _ORBIT_FLAGS
    parameters = [
        Parameter("files", Parameter.KEYWORD_ONLY, annotation=Files),
        *(Parameter(n, Parameter.KEYWORD_ONLY, default=None, annotation=flags[n]) for n in flags),
    ]
    vars(command)["__signature__"] = Signature(parameters)
    app.command(kind, help=help)(command)


_add_orbit_command(
    "track",
    "Filter tracking data, record by record.",
    filter=_flag(
        "NAME", "hnekf (default), ekf, iekf, ukf, haekf, hodakf, damap, mixture or particle."
    ),
    process_noise=_flag("Q", "White acceleration in m^2/s^3."),
    gate=_flag("P", "Leave out records beyond this probability, such as 0.999."),
    smooth=Annotated[bool | None, Option("--smooth", help="Write the smoothed orbit.")],
)
_add_orbit_command(
    "fit",
    "Fit an orbit to tracking data, then predict it against any later data.",
    method=_flag("NAME", "gauss-newton (default) or variational."),
    gate=_flag("P|off", "Leave out outliers beyond this probability (0.999999)."),
)


@app.command()
def collision(
    files: Annotated[
        list[str], Argument(metavar="FILE", help="CDMs; or ephemerides, the primary's first.")
    ],
    radius: Annotated[
        str | None, Option(metavar="M", help="Hard-body radius of the pair, in place of a file's.")
    ] = None,
    below: Annotated[
        str | None, Option(metavar="P", help="Find the least burn that gets below this.")
    ] = None,
    burn_hours: Annotated[
        str | None, Option(metavar="H", help="Hours from that burn to the encounter.")
    ] = None,
    samples: Annotated[
        str | None, Option(metavar="N", help="Check each probability with this many samples.")
    ] = None,
    distance: Annotated[
        str | None, Option(metavar="M", help="List every approach of ephemerides within this.")
    ] = None,
    sigma: Annotated[
        list[str] | None,
        Option(metavar="R,T,N", help="Metres, where an ephemeris has no covariance. One or two."),
    ] = None,
    out: Out = None,
    assignments: Assignments = None,
) -> None:
    """Give the probability of collision for each message, or each approach of two ephemerides."""
    flags = {"files": files, "radius": radius, "below": below, "burn_hours": burn_hours}
    flags |= {"distance": distance, "sigma": sigma}
    others = {"samples": samples, "out": out, "assignments": assignments}
    _start(None, {"kind": "collision", **flags, **others})


@app.command()
def inspect(
    file: Annotated[Path, Argument(metavar="FILE")],
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Say what a file holds, as dajax reads it."""
    from dajax.io.source import load

    with step(f"Reading {file.name}"):
        source = load(file)
        from dajax.cli.orbits.inspection import inspect_source

        inspect_source(source, as_json)


def _start(config: Path | None, flags: dict[str, Any]) -> None:
    """Run the job of a config, of flags, or of a config that flags override."""
    from dajax.cli.config.schema import override, parse_assignments, read_table
    from dajax.cli.kinds import check_job, has_own_model, run_job

    given = {key: value for key, value in flags.items() if value not in (None, (), [])}
    assignments = parse_assignments(given.pop("assignments", ()))
    table = override(read_table(config) if config else {}, given)
    table = override(table, assignments)
    check_job(table, config)
    with step(f"dajax {table.get('kind', 'run')}"):
        import jax

        from dajax._base.programs.disk_cache import keep_compiled_programs
        from dajax._base.programs.stored import store_programs

        jax.config.update("jax_enable_x64", True)
        keep_compiled_programs()
        runs_only_dajax = _is_whole_process and not has_own_model(table, config)
        with store_programs() if runs_only_dajax else contextlib.nullcontext():
            run_job(table, config)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and exit with 0, with 1 for a failed estimate, or with 2 for bad input."""
    global _is_whole_process
    _is_whole_process = arguments is None
    if _is_whole_process:
        _spare_the_collector()
    if not sys.stderr.isatty():  # nobody is waiting to hear that a program is compiling
        logging.getLogger("dajax").setLevel(logging.ERROR)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with shown():
            app(arguments, prog_name="dajax")
    except DajaxError as error:
        for note in getattr(error, "__notes__", ()):
            if isinstance(note, Note):
                warn(note)
        warn(error.cause, "error", "bold red")
        sys.exit(1 if isinstance(error, NumericalError) else 2)


def _spare_the_collector() -> None:
    """Collect garbage seldom, and not at the exit, in a process that is only this command.

    Importing and tracing make a million objects that stay alive. With Python's default thresholds,
    visiting them again and again takes a fifth of a short run.
    """
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)

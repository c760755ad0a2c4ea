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
    _start(config, {"runs": runs, "out": out}, assignments)


def _start(config: Path | None, flags: dict[str, Any], assignments: list[str] | None) -> None:
    """Run the job of a config, of flags, or of a config that flags override."""
    # Imported here so that `inspect` and `--help` do not wait for matplotlib.
    from dajax.cli.kinds import run_job

    given = {key: value for key, value in flags.items() if value is not None}
    if config and "out" in given:
        given["out"] = given["out"].absolute()
    table = override(read_table(config) if config else {}, given)
    _keep_compiled_programs()
    run_job(override(table, parse_assignments(assignments or ())), config)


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

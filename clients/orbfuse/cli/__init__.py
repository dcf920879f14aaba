"""The ``orbfuse`` command. Each public module here adds one command with ``register(app)``.

Command modules import the numerical code inside their functions, so that ``--help`` and the
commands that compute nothing start at once.
"""

import atexit
import gc
import importlib
import pkgutil
import sys
from typing import Any

import typer

from orbfuse.cli._output import print_error, print_note
from orbfuse_ccsds.errors import OrbfuseError
from orbfuse_fusion.notices import on_compiling


def build_app() -> typer.Typer:
    """Return the application with every command registered."""
    app = typer.Typer(
        name="orbfuse",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
    )
    app.callback()(_root)
    for module in pkgutil.iter_modules(__path__):
        if not module.name.startswith("_"):
            importlib.import_module(f"{__name__}.{module.name}").register(app)
    return app


def _as_command(app: typer.Typer) -> Any:
    """Return what runs. Typer's help would show ``<bool>`` beside flags, which take no value."""

    def tidy(command: Any) -> None:
        for parameter in command.get_params(command.context_class(command)):
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""
        for subcommand in getattr(command, "commands", {}).values():
            tidy(subcommand)

    tidy(command := typer.main.get_command(app))
    return command


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"orbfuse {version('orbfuse')}")
        raise typer.Exit


def _root(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, is_eager=True, help="Print the version."
    ),
) -> None:
    """Refine orbits and calibrate sensors from radar, optical and laser tracking."""


def main() -> None:
    """Run the command line. Exit status: 0 done, 1 refused or failed, 2 wrong usage."""
    # Loading the numerical libraries makes a million objects and no garbage. Searching them, as
    # they come and again at the end, would take a fifth of a short run.
    gc.set_threshold(50_000, 20, 20)
    atexit.register(gc.freeze)
    on_compiling(lambda: print_note("Compiling the numerical kernels. This happens once."))
    try:
        _as_command(build_app())(prog_name="orbfuse")
    except OrbfuseError as error:
        print_error(str(error))
        sys.exit(1)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        print_error(
            f"{place}{error.strerror or error}. Check the path, its permissions and the free space."
        )
        sys.exit(1)

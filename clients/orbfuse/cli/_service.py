"""What the commands that talk to the service share: their options and their printing."""

import functools
import inspect
import sys
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from orbfuse.cli._output import print_json, print_note, print_table, print_warnings
from orbfuse_api.plain import plain
from orbfuse_ccsds.errors import Problem

if TYPE_CHECKING:
    from google.protobuf.message import Message

PANEL = "Service"
DEFAULT_DATA = Path("orbfuse-data")

Output = Annotated[
    Path | None, typer.Option("--output", "-o", help="Write this file instead of stdout.")
]
Note = Annotated[str, typer.Option(help="Why, for the record.")]
Limit = Annotated[int, typer.Option(min=0, help="The most rows to print; 0 for all.")]


def _option(name: str, kind: type, variable: str, text: str) -> inspect.Parameter:
    option = typer.Option(f"--{name}", envvar=variable, help=text, rich_help_panel="Connection")
    annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


_CONNECTION = (
    _option("server", str, "ORBFUSE_SERVER", "HOST:PORT. By default 127.0.0.1:50051."),
    _option("token", str, "ORBFUSE_TOKEN", "Your token, once the server has any."),
    _option("ca", Path, "ORBFUSE_CA", "The authority that signed the server's certificate."),
    _option("cert", Path, "ORBFUSE_CERT", "Your certificate, for mutual TLS."),
    _option("key", Path, "ORBFUSE_KEY", "That certificate's key."),
)


def connected(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the connection's options in place of its first parameter, the client."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        from orbfuse.client import Client

        with Client(
            **{option.name: arguments.pop(option.name) for option in _CONNECTION}
        ) as client:
            command(client, **arguments)

    parameters = [*list(inspect.signature(command).parameters.values())[1:], *_CONNECTION]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def group(app: typer.Typer, name: str, text: str, *commands: Callable[..., None]) -> None:
    """Add a command with subcommands, each named by its function's first word."""
    commands_app = typer.Typer(help=text, no_args_is_help=True)
    for command in commands:
        commands_app.command(command.__name__.split("_")[1])(connected(command))
    app.add_typer(commands_app, name=name, rich_help_panel=PANEL)


def problem_text(fields: dict[str, Any] | None) -> str | None:
    """Word a problem of `plain` as every other is worded."""
    return None if fields is None else str(Problem(**fields))


def print_delay(problem: Problem) -> None:
    """Say why a wait goes on."""
    print_warnings([f"Still waiting: {problem}"])


def brief_time(text: str | None) -> str | None:
    """Cut a time to the second."""
    return text[:19] if text else None


def print_list(
    title: str,
    items: Iterable["Message"],
    columns: dict[str, Callable[[dict[str, Any]], object]],
    as_json: bool,
    limit: int = 0,
) -> None:
    """Print resources as JSON, or as a table with one function of the JSON for each column."""
    entries = [plain(item) for item in islice(items, limit + 1 if limit else None)]
    shown = entries[: limit or None]
    if as_json:
        print_json(shown)
    elif shown:
        print_table(title, list(columns), ([f(entry) for f in columns.values()] for entry in shown))
    else:
        print_note(f"{title}: none.")
    if len(shown) < len(entries):
        print_note(f"These are the first {limit}. Give --limit 0 for all.")


def print_entry(title: str, entry: dict[str, Any], as_json: bool) -> None:
    """Print one resource as JSON, or as a table of its fields."""
    if as_json:
        print_json(entry)
    else:
        print_table(title, ["Field", "Value"], _flattened(entry))


def _flattened(entry: dict[str, Any], prefix: str = "") -> Iterable[Sequence[object]]:
    for name, value in entry.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif isinstance(value, list):
            yield prefix + name, ", ".join(map(str, value)) or None
        else:
            yield prefix + name, f"{value:.6g}" if isinstance(value, float) else value


def deliver(content: bytes, output: Path | None) -> None:
    """Write a product to a file, or else to stdout."""
    if output is None:
        sys.stdout.buffer.write(content)
    else:
        output.write_bytes(content)
        print_note(f"Wrote {output}")

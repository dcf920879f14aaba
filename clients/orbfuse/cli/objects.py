"""``orbfuse objects``."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from orbfuse.cli._options import Json
from orbfuse.cli._output import print_note
from orbfuse.cli._service import (
    Limit,
    Note,
    brief_time,
    group,
    print_entry,
    print_list,
    problem_text,
)
from orbfuse_api.plain import plain

if TYPE_CHECKING:
    from orbfuse.client import Client

ObjectId = Annotated[
    str, typer.Argument(metavar="OBJECT", help="Catalogue number, designator, alias or name.")
]
Name = Annotated[str | None, typer.Option(help="Its common name.")]
Aliases = Annotated[
    list[str] | None, typer.Option("--alias", help="Another name that tracks may use. Repeats.")
]


def register(app: typer.Typer) -> None:
    """Add the command."""
    text = "See and name the objects of the service."
    seeing = _list, _show, _history, _arcs
    group(app, "objects", text, *seeing, _create, _update, _delete, _merge, _split, _restart)


def _list(
    client: "Client",
    query: Annotated[str, typer.Argument(help="The beginning of an id or a name.")] = "",
    failed: Annotated[bool, typer.Option("--failed", help="Only those with a problem.")] = False,
    reentering: Annotated[
        bool, typer.Option("--reentering", help="Only those that come down within 30 days.")
    ] = False,
    contested: Annotated[
        bool, typer.Option("--contested", help="Only those on which messages conflict.")
    ] = False,
    limit: Limit = 1000,
    as_json: Json = False,
) -> None:
    """List the objects, with their latest orbit."""
    columns = {
        "Object": lambda entry: entry["id"],
        "Name": lambda entry: entry["display_name"] or None,
        **{
            heading: lambda entry, cell=cell: entry["orbit"] and cell(entry["orbit"])
            for heading, cell in _ORBIT_COLUMNS.items()
        },
        "Re-entry (UTC)": lambda entry: entry["orbit"] and _reentry(entry["orbit"]["reentry"]),
        "Problem": lambda entry: problem_text(
            entry["problem"] or next(iter(entry["conflicts"]), None)
        ),
    }
    listed = client.objects(query, failed=failed, reentering=reentering, contested=contested)
    print_list("Objects", listed, columns, as_json, limit)


def _show(client: "Client", object_id: ObjectId, as_json: Json = False) -> None:
    """Show an object, its latest orbit and the messages behind it."""
    entry = plain(client.object(object_id))
    if not as_json:
        entry["problem"] = problem_text(entry["problem"])
        entry["conflicts"] = list(map(problem_text, entry["conflicts"]))
        if orbit := entry["orbit"]:
            orbit["warnings"] = list(map(problem_text, orbit["warnings"]))
            del orbit["tle"], orbit["uncertainty"]
    print_entry(f"Object {entry['id']}", entry, as_json)


def _history(
    client: "Client", object_id: ObjectId, limit: Limit = 50, as_json: Json = False
) -> None:
    """List the versions of an object's orbit, newest first."""
    columns = _ORBIT_COLUMNS | {"Published (UTC)": lambda orbit: brief_time(orbit["create_time"])}
    print_list(f"Orbits of {object_id}", client.orbits(object_id), columns, as_json, limit)


def _arcs(client: "Client", object_id: ObjectId, as_json: Json = False) -> None:
    """List the stretches into which an object's tracks fall, newest first."""
    columns = {
        "Start (UTC)": lambda arc: brief_time(arc["start_epoch"]),
        "Last track (UTC)": lambda arc: brief_time(arc["stop_epoch"]),
        "Tracks": lambda arc: arc["track_count"],
        "Begun by": lambda arc: arc["creator"] or arc["cause"].replace("_", " "),
    }
    print_list(f"Arcs of {object_id}", iter(client.arcs(object_id).arcs), columns, as_json)


def _restart(
    client: "Client",
    object_id: ObjectId,
    start: Annotated[str, typer.Option(help="UTC. By default, its latest prior's epoch.")] = "",
    undo: Annotated[bool, typer.Option("--undo", help="Take a restart back.")] = False,
) -> None:
    """Begin a new arc: the orbit forgets all that is earlier."""
    arcs = client.restart_arc(object_id, start, undo=undo).arcs
    since = f" since {brief_time(arcs[0].start_epoch)}" if arcs else ""
    print_note(f"The arc of {object_id} has {arcs[0].track_count if arcs else 0} tracks{since}")


def _create(
    client: "Client", object_id: ObjectId, name: Name = None, alias: Aliases = None
) -> None:
    """Add an object ahead of its prior."""
    created = client.create_object(object_id, display_name=name or "", aliases=alias or ())
    print_note(f"Created {created.id}")


def _update(
    client: "Client", object_id: ObjectId, name: Name = None, alias: Aliases = None
) -> None:
    """Replace an object's name or its aliases. An empty alias clears them."""
    if name is None and not alias:
        raise typer.BadParameter("Give --name or --alias.")
    aliases = [text for text in alias if text] if alias else None
    print_note(f"Updated {client.update_object(object_id, display_name=name, aliases=aliases).id}")


def _delete(client: "Client", object_id: ObjectId) -> None:
    """Remove an object that has never had an orbit or a track."""
    client.delete_object(object_id)
    print_note(f"Deleted {object_id}")


def _merge(
    client: "Client",
    object_id: Annotated[str, typer.Argument(metavar="ANALYST", help="An analyst object.")],
    target_id: Annotated[str, typer.Argument(metavar="OBJECT", help="The object that it is.")],
    note: Note = "",
) -> None:
    """Give an analyst object's orbits and tracks, old and new, to another object."""
    merge = client.merge_object(object_id, target_id, note=note)
    print_note(f"Merged {merge.label} into {merge.object_id}")


def _split(
    client: "Client",
    object_id: Annotated[str, typer.Argument(metavar="ANALYST", help="The id that it had.")],
    note: Note = "",
) -> None:
    """Undo a merge."""
    split = client.split_object(object_id, note=note)
    print_note(f"Split {split.label} from {split.object_id}")


def _reentry(found: dict[str, Any] | None) -> str | None:
    if found is None:
        return None
    when = found["epoch"] or f"after {found['window_start']}"
    return f"{when} ({', '.join(found['criteria'])})" if found["criteria"] else when


def _sigma(orbit: dict[str, Any]) -> str | None:
    return None if orbit["position_sigma_m"] is None else f"{orbit['position_sigma_m']:.1f}"


_ORBIT_COLUMNS: dict[str, Any] = {
    "Version": lambda orbit: orbit["version"],
    "Status": lambda orbit: orbit["status"],
    "Epoch (UTC)": lambda orbit: brief_time(orbit["epoch"]),
    "Sigma (m)": _sigma,
    "Measurements": lambda orbit: orbit["measurement_count"],
}

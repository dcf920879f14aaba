"""How a fit's result is written and shown."""

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from orbfuse.cli._output import print_error, print_json, print_note, print_table, print_warnings

if TYPE_CHECKING:
    from orbfuse._api._result import Result

Entries = Mapping[str, Mapping[str, Any]]

RMS_COLUMNS = {
    "angle_miss_rms_arcsec": "Angle miss RMS (arcsec)",
    "range_rms_m": "Range RMS (m)",
    "range_rate_rms_m_s": "Rate RMS (m/s)",
}
_COUNTS = {"used": "Used", "rejected": "Rejected"}
_BIASES = (
    ("time_bias", "s"),
    ("range_bias", "m"),
    ("range_rate_bias", "m_s"),
    ("angle_1_bias", "arcsec"),
    ("angle_2_bias", "arcsec"),
)
_MOST_OBJECTS_SHOWN = 60


def finish(result: "Result", out: Path, as_json: bool, *, sensor_reports: bool = False) -> None:
    """Write the output folder and print the result. The exit status is 1 if every object failed."""
    summary = result.summary
    print_warnings(summary["warnings"])
    result.write(out, sensor_reports=sensor_reports)
    objects = summary["objects"]
    if as_json:
        print_json(summary)
    else:
        _print_tables(summary)
    for name, entry in objects.items():
        if entry["status"] != "converged" and not _was_warned_of(entry, summary):
            print_warnings(
                [f"{name} {entry['status']}: {entry.get('reason', 'no reason is known')}"]
            )
        stem = entry.get("file_stem", name)
        if entry["status"] == "failed" and (out / f"{stem}.omm").exists():
            print_warnings([f"The files of {name} in {out} are from an earlier run."])
        elif "epoch" not in entry and (out / f"{stem}.opm").exists():
            print_warnings([f"The OPM and OEM of {name} in {out} are from an earlier run."])
    statuses = Counter(entry["status"] for entry in objects.values())
    tally = ", ".join(f"{count} {status}" for status, count in sorted(statuses.items()))
    print_note(f"Objects: {tally or 'none'}. Results are in {out}; open {out / 'report.html'}.")
    if statuses["failed"] == len(objects):
        print_error("No orbit could be fitted. The warnings say why.")
        raise typer.Exit(1)


def print_entries(title: str, heading: str, entries: Entries, columns: Mapping[str, str]) -> None:
    """Print a row for each entry, with those of the columns that any entry has."""
    keys = [key for key in columns if any(key in entry for entry in entries.values())]
    rows = ([name, *(_shown(entry.get(key)) for key in keys)] for name, entry in entries.items())
    if entries:
        print_table(title, [heading, *(columns[key] for key in keys)], rows)


def _print_tables(summary: Mapping[str, Any]) -> None:
    objects, title = summary["objects"], "Objects"
    if len(objects) > _MOST_OBJECTS_SHOWN:
        objects = {name: entry for name, entry in objects.items() if entry["status"] != "converged"}
        title = "Objects that did not converge"
    columns = {"status": "Status", **_COUNTS, **RMS_COLUMNS, "position_sigma_m": "Sigma (m)"}
    print_entries(title, "Object", objects, columns)
    print_entries(
        "Sensors", "Sensor", summary["sensors"], {"trust": "Trust", **_COUNTS, **RMS_COLUMNS}
    )
    if biases := list(_estimated_biases(summary["sensors"])):
        print_table("Estimated biases", ["Sensor", "Bias", "Value", "Sigma", "Unit"], biases)
    if (held := summary["holdout"]) and held["count"]:
        orbits = {"prior": held["before"], "fitted": held["after"]}
        print_entries(f"{held['count']} measurements held out", "Orbit", orbits, RMS_COLUMNS)


def _estimated_biases(sensors: Entries) -> Iterator[list[object]]:
    for sensor, entry in sensors.items():
        for name, unit in _BIASES:
            if entry.get(f"{name}_mode") == "estimate":
                value, sigma = entry[f"{name}_{unit}"], entry[f"{name}_sigma_{unit}"]
                what = name.removesuffix("_bias").replace("_", " ")
                yield [sensor, what, _shown(value, 7), _shown(sigma, 2), unit.replace("_", "/")]


def _was_warned_of(entry: Mapping[str, Any], summary: Mapping[str, Any]) -> bool:
    opening = entry.get("reason", "").partition(". ")[0]
    return bool(opening) and any(text.startswith(opening) for text in summary["warnings"])


def _shown(value: object, digits: int = 3) -> object:
    if not isinstance(value, float):
        return value
    return f"{value:.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"

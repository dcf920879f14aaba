"""Passes as lists and pointing tables, in the units that people use."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.exchange.directions import angles_of
from orbfuse_fusion.exchange.epochs import utc_epochs
from orbfuse_fusion.jobs.passes import Plan
from orbfuse_fusion.jobs.products import as_text_cell
from orbfuse_fusion.planning.passes import Search
from orbfuse_fusion.planning.windows import Windows

PASS_KEYS = (
    *("object", "name", "sensor", "start", "end", "culmination", "duration_s"),
    *("max_elevation_deg", "start_azimuth_deg", "end_azimuth_deg", "range_km", "snr_db"),
)
MOST_POINTING_ROWS = 1_000_000


def pass_list(plan: Plan, windows: Sequence[Windows]) -> list[dict[str, Any]]:
    """Return an entry for each window of each station, in order of start."""
    names = {
        index: plan.catalogue.names.identity(plan.fleet.ids[index]).name
        for index in np.unique(np.concatenate([some.object for some in windows])).tolist()
    }
    pairs = zip(plan.searches, windows, strict=True)
    entries = [entry for search, some in pairs for entry in window_entries(search, some, names)]
    return sorted(entries, key=itemgetter("start"))


def window_entries(search: Search, some: Windows, names: Mapping[int, str]) -> list[dict[str, Any]]:
    """Return an entry for each window of one station, given the objects' common names."""
    fleet, receiver, objects = search.fleet, search.station.receiver, some.object.tolist()
    seconds = np.column_stack([some.start_s, some.end_s, search.culminations_s(some)])
    states = fleet.states(some.object.repeat(3), seconds.ravel())
    start, end, top = (receiver.look(states[place::3]) for place in range(3))
    snr_db: Iterable[float | None] = [None] * len(some)
    if search.station.has_link_budget:
        snr_db = search.snr_db(states[2::3], some.object).round(1).tolist()
    angles_deg = np.degrees([top.elevation_rad, start.azimuth_rad, end.azimuth_rad])
    rows = zip(
        [fleet.ids[index] for index in objects],
        [names[index] for index in objects],
        [search.station.id] * len(some),
        *(utc_texts(fleet.span.tai_ns(column)) for column in seconds.T),
        (some.end_s - some.start_s).round(3).tolist(),
        *angles_deg.round(2).tolist(),
        (top.range_m / 1e3).round(1).tolist(),
        snr_db,
        strict=True,
    )
    return [dict(zip(PASS_KEYS, row, strict=True)) for row in rows]


def pointing_table(
    search: Search, windows: Windows, step_s: float, *, receiver_only: bool = False
) -> str:
    """Return where a station's mounts point during each window, as CSV, on whole steps.

    Args:
        receiver_only: Leave out all that would tell where the transmitter is.
    """
    span, station = search.fleet.span, search.station
    windows = windows.take(np.argsort(windows.start_s))
    first, last = np.ceil(windows.start_s / step_s), np.floor(windows.end_s / step_s)
    if np.sum(last - first + 1) > MOST_POINTING_ROWS:
        cause = f"The pointing table of {station.id} would have over {MOST_POINTING_ROWS:,} rows"
        remedy = "Narrow it with --schedule or --object, or raise step_s under [passes]"
        raise OrbfuseError("TABLE_TOO_LARGE", cause, remedy)
    # A window that holds no whole step gets its middle.
    middle = (windows.start_s + windows.end_s) / 2 / step_s
    steps = Windows(windows.object, *np.where(first <= last, [first, last], middle))
    window, seconds = steps.grid(np.ones(1))
    once = (np.diff(window, prepend=-1) > 0) | (np.diff(seconds, prepend=-1) > 0)
    objects, seconds = windows.object[window[once]], seconds[once] * step_s

    states = search.fleet.states(objects, seconds)
    look, sent = station.receiver.look(states), station.transmitter.look(states)
    sky = angles_of(span.celestial(states[:, :3] - station.receiver.position_m, seconds))
    columns: dict[str, Floats] = {
        "azimuth_deg": np.degrees(look.azimuth_rad).round(5),
        "elevation_deg": np.degrees(look.elevation_rad).round(5),
        "right_ascension_deg": (np.degrees(sky[:, 0]) % 360).round(5),
        "declination_deg": np.degrees(sky[:, 1]).round(5),
        "range_km": (look.range_m / 1e3).round(3),
        "range_rate_km_s": (look.range_rate_m_s / 1e3).round(6),
    }
    if station.is_bistatic and not receiver_only:
        columns["transmitter_azimuth_deg"] = np.degrees(sent.azimuth_rad).round(5)
        columns["transmitter_elevation_deg"] = np.degrees(sent.elevation_rad).round(5)
        columns["path_km"] = ((look.range_m + sent.range_m) / 1e3).round(3)
    if station.frequency_hz and not receiver_only:
        path_rate_m_s = look.range_rate_m_s + sent.range_rate_m_s
        columns["doppler_hz"] = (-path_rate_m_s / station.wavelength_m).round(2)
    if station.has_link_budget and not receiver_only:
        columns["snr_db"] = search.snr_db(states, objects).round(1)
    return as_csv(
        {
            "object": [search.fleet.ids[index] for index in objects.tolist()],
            "time": utc_texts(span.tai_ns(seconds)),
        }
        | {name: column.tolist() for name, column in columns.items()}
    )


def sky_tracks(search: Search, windows: Windows, most: int) -> list[tuple[str, Floats]]:
    """Return the object and the azimuths and elevations (2, n) of the earliest windows."""
    some = windows.take(np.argsort(windows.start_s)[:most])
    window, seconds = some.grid((some.end_s - some.start_s) / 60)
    look = search.station.receiver.look(search.fleet.states(some.object[window], seconds))
    return [
        (search.fleet.ids[index], np.array(look[:2])[:, window == place])
        for place, index in enumerate(some.object)
    ]


def as_csv(columns: Mapping[str, Sequence[object]]) -> str:
    """Return columns as a table in which no cell is one that a spreadsheet would run."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(zip(*map(_cells, columns.values()), strict=True))
    return text.getvalue()


def utc_texts(tai_ns: Ints) -> list[str]:
    """Return times as UTC text, to the millisecond."""
    return utc_epochs((tai_ns + 500_000) // 10**6 * 10**6).texts()


def _cells(column: Sequence[object]) -> list[object]:
    safe = {cell: as_text_cell(cell) for cell in set(column) if isinstance(cell, str)}
    return [safe[cell] if isinstance(cell, str) else cell for cell in column]

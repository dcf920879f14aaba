"""The demo's scenario on any day, and what the service made of its events."""

import json
import re
from collections.abc import Iterator, Sequence
from datetime import UTC, date, datetime, timedelta
from importlib import resources
from typing import Any

import numpy as np

from orbfuse.client import Client
from orbfuse_fusion.earth.constants import EARTH_ROTATION_RAD_S
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.jobs.simulated_files import unlabelled_rows
from orbfuse_fusion.simulation.simulate import Simulation

Event = dict[str, Any]

_START = re.compile(r"(?<=^start = )[\d-]{10}", re.MULTILINE)
_NODE = re.compile(r"(?<=ascending_node_deg = )\d+")


def last_whole_day() -> date:
    """Return the day on whose noon, in UTC, the latest full day from noon to noon began."""
    return (datetime.now(UTC) - timedelta(hours=36)).date()


def scenario_on(day: date) -> str:
    """Return the scenario's text for a day. Its orbits turn with the Earth, so passes recur."""
    text = resources.files("orbfuse_fusion.simulation").joinpath("demo.toml").read_text("utf-8")
    later = day - date.fromisoformat(_START.findall(text)[0])
    turn_deg = np.degrees(EARTH_ROTATION_RAD_S * later.total_seconds())
    text = _NODE.sub(lambda node: f"{(int(node[0]) + turn_deg) % 360:.2f}", text)
    return _START.sub(day.isoformat(), text)


def events_of(run: Simulation, client: Client, unlabelled: Sequence[str]) -> list[Event]:
    """Return each event's ``kind``, ``subject``, what ``happened`` and what was ``found``.

    Args:
        unlabelled: The messages that hold the tracks with no label.
    """
    return [*_faults(run, client), *_manoeuvres(run, client), *_tracks(run, client, unlabelled)]


def _faults(run: Simulation, client: Client) -> Iterator[Event]:
    for plan in run.scenario.sensors:
        for step in plan.range_bias_m.steps:
            entry = client.sensor_summary(plan.id)
            yield {
                "kind": "fault",
                "subject": plan.id,
                "happened": f"Its ranges jump by {step.by:g} m at {_time(run, step.at_hours)}",
                "found": "; ".join(entry.get("flags", ())) or None,
            }


def _manoeuvres(run: Simulation, client: Client) -> Iterator[Event]:
    for plan in run.scenario.objects:
        for burn in plan.manoeuvres:
            entry = json.loads(client.orbit(str(plan.id)).summary_json)
            found = (
                f"{one['delta_v_m_s']:.2f} m/s at {one['likeliest'][:16]}"
                if "likeliest" in one
                else f"A manoeuvre after {one['after'][:16]}"
                for one in entry.get("manoeuvres", ())
            )
            size_m_s = np.linalg.norm(burn.delta_v_rtn_m_s)
            yield {
                "kind": "manoeuvre",
                "subject": str(plan.id),
                "happened": f"{size_m_s:.2f} m/s at {_time(run, burn.at_hours)}",
                "found": "; ".join(found) or None,
            }


def _tracks(run: Simulation, client: Client, messages: Sequence[str]) -> Iterator[Event]:
    table = run.campaign.measurements.take(unlabelled_rows(run))
    for track in (track for name in messages for track in client.tracks(message=name)):
        true = table.object_ids[table.object[0]]
        is_assigned = track.state == track.STATE_ACCEPTED
        yield {
            "kind": "unlabelled track",
            "subject": track.sensor_id,
            "happened": f"It is of {true}",
            "found": f"It is of {track.object_id}" if is_assigned else None,
        }


def _time(run: Simulation, hours: float) -> str:
    return format_utc(run.scenario.start_tai_ns + round(hours * 3600e9))[:16]

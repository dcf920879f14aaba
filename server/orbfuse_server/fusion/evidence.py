"""What a run leaves for the person on duty: chains of trust, courses of biases, and concerns."""

from collections.abc import Mapping

import numpy as np
from sqlalchemy import Connection, delete, insert, select

from orbfuse_fusion.earth.time import DAY_NS, parse_utc
from orbfuse_fusion.exchange.sensors_file import row_from_sensor
from orbfuse_fusion.jobs.fuse_sensors import sensors_after
from orbfuse_fusion.jobs.result import JobResult
from orbfuse_server.fusion.tasks import Json, Product
from orbfuse_server.store import schema

_MOST_POINTS = 300
_MANOEUVRE_NEWS_NS = 7 * DAY_NS


def sensor_evidence(result: JobResult) -> dict[str, Json]:
    """Return each sensor's chain, learned cells, and biases as rows of tai_ns, value and sigma."""
    learned = {sensor.id: row_from_sensor(sensor) for sensor in sensors_after(result)}
    return {
        name: {
            "chain": list(trust.chain),
            "learned": learned[name],
            "courses": {
                kind.name: _thinned(list(zip(*(c.tolist() for c in bias.history), strict=True)))
                for kind, bias in result.biases.get(name, {}).items()
                if bias.mode == "estimate" and bias.history is not None and len(bias.history[0])
            },
        }
        for name, trust in result.trust.items()
    }


def publish_evidence(connection: Connection, found: Mapping[str, Json], days: float) -> None:
    """Store a run's evidence. Its courses span its window, and are joined to the earlier ones."""
    table = schema.evidence
    stored = {row.sensor: row.content["courses"] for row in connection.execute(select(table))}
    connection.execute(delete(table))
    for name, new in found.items():
        before, courses = stored.get(name, {}), {}
        for kind, rows in new["courses"].items():
            first, start = rows[-1][0] - days * DAY_NS, rows[0][0]
            earlier = [row for row in before.get(kind, ()) if first <= row[0] < start]
            courses[kind] = _thinned([*earlier, *rows])
        content = new | {"courses": courses}
        connection.execute(insert(table), {"sensor": name, "content": content})


def standing(product: Product) -> Json:
    """Return the columns by which the objects that want attention are found."""
    burns = product.summary.get("manoeuvres")
    concern = None
    if product.status in ("suspect", "kept_prior"):
        concern = "doubtful"
    elif burns and parse_utc(product.epoch) - parse_utc(burns[-1]["before"]) < _MANOEUVRE_NEWS_NS:
        concern = "manoeuvred"
    return {"epoch": product.epoch or None, "concern": concern}


def _thinned(rows: list[tuple[int, float, float]]) -> list[tuple[int, float, float]]:
    """Keep the first row, and the last of each of some equal spans of time."""
    if len(rows) <= _MOST_POINTS:
        return rows
    times = np.array([row[0] - rows[0][0] for row in rows])
    ends = np.searchsorted(times, np.linspace(0, times[-1], _MOST_POINTS - 2), "right") - 1
    return [rows[place] for place in sorted({0, *ends.tolist(), len(rows) - 1})]

"""Where earlier fits left an object, from which a window starts if no prior is near.

Such a state holds only tracks from before the window, and is given a far wider covariance than it
had. So it tells a fit where to look, and has next to no say in the result.
"""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, Row, bindparam, delete, func, insert, select

from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_server.fusion.arcs import NEVER, Rows, distance_ns, passes_of
from orbfuse_server.fusion.holdings import ADMITTED, MEASURED, Holdings
from orbfuse_server.fusion.tasks import Json
from orbfuse_server.store.schema import epoch_states, tracks

# A start that is this near to the first track will do.
_NEAR_NS = 3 * DAY_NS
# Tracks that no run has seen are fitted in steps of so many passes, with few from each day.
_PASSES_A_STEP, _PASSES_A_DAY = 12, 4
# A state lapses when one of so many of its last tracks is withdrawn, or leaves its object.
_TRACKS_WATCHED = 20
_STATES_KEPT = 45
_OWN = epoch_states.c.object == bindparam("object")
_EARLIER = (
    select(epoch_states)
    .where(_OWN, epoch_states.c.tai_ns < bindparam("before"))
    .order_by(epoch_states.c.day.desc())
)
_STILL_HELD = select(func.count()).where(
    tracks.c.id.in_(bindparam("ids", expanding=True)),
    tracks.c.object == bindparam("object"),
    tracks.c.state == "accepted",
    ADMITTED,
)
_BETWEEN = MEASURED.where(
    tracks.c.stop_tai_ns > bindparam("after"), tracks.c.stop_tai_ns < bindparam("before")
)


def start_of(
    connection: Connection, holdings: Holdings, settings: Settings
) -> tuple[Json | None, list[Rows]]:
    """Return the state to start a window from, unless a prior is better; and any steps up to it.

    The steps are tracks that lie between a distant start and the window, as after a bulk load.
    """
    first, orbits = holdings.span[0], [*holdings.priors[:1], *holdings.references]
    away_ns = min((distance_ns(orbit, first) for orbit in orbits), default=NEVER)
    if not holdings.tracks or away_ns <= _NEAR_NS:
        return None, []
    is_of_arc = any(orbit.stop_tai_ns >= holdings.since_tai_ns for orbit in orbits)
    state, tried = _latest(connection, holdings, holdings.since_tai_ns if is_of_arc else -NEVER)
    if state and first - state["tai_ns"] < away_ns:
        start = state["tai_ns"]
    else:
        state, start = None, min(orbits, key=lambda one: distance_ns(one, first)).stop_tai_ns
    if first - max(start, tried) <= _NEAR_NS:
        return state, []
    asked = {"object": holdings.row.id, "after": max(start, tried, holdings.since_tai_ns)}
    held = connection.execute(_BETWEEN, asked | {"before": first, "barred": holdings.barred}).all()
    passes = _thinned(passes_of(held, round(settings.tracking.track_gap_s * 1e9)))
    count = -(-len(passes) // _PASSES_A_STEP)
    steps = (
        passes[len(passes) * n // count : len(passes) * (n + 1) // count] for n in range(count)
    )
    return state, [[track for own in step for track in own] for step in steps]


def store_state(connection: Connection, number: int, held: Rows, state: Json | None) -> None:
    """Keep the state that some tracks led to, in place of that day's; or that they led to none."""
    latest = sorted(held, key=lambda track: track.stop_tai_ns)[-_TRACKS_WATCHED:]
    tai_ns = state["tracked_tai_ns"] if state else latest[-1].stop_tai_ns
    day, asked = epoch_states.c.day, {"object": number}
    connection.execute(delete(epoch_states).where(_OWN, day == tai_ns // DAY_NS), asked)
    new = {"day": tai_ns // DAY_NS, "tai_ns": tai_ns, "tracks": [track.id for track in latest]}
    connection.execute(insert(epoch_states), asked | new | {"content": state})
    surplus = select(day).where(_OWN).order_by(day.desc()).offset(_STATES_KEPT).limit(1)
    if (last := connection.scalar(surplus, asked)) is not None:
        connection.execute(delete(epoch_states).where(_OWN, day <= last), asked)


def _latest(connection: Connection, holdings: Holdings, since: int) -> tuple[Json | None, int]:
    """Return the last state before a window, and the last time up to which one was sought."""
    asked, tried = {"object": holdings.row.id}, -NEVER
    for row in connection.execute(_EARLIER, asked | {"before": holdings.span[0]}).all():
        held = connection.scalar(
            _STILL_HELD, asked | {"ids": row.tracks, "barred": holdings.barred}
        )
        if row.tai_ns >= since and held == len(row.tracks):
            tried = max(tried, row.tai_ns)
            if row.content:
                return row.content, tried
    return None, tried


def _thinned(passes: Sequence[Sequence[Row[Any]]]) -> list[Sequence[Row[Any]]]:
    by_day: dict[int, list[Sequence[Row[Any]]]] = {}
    for own in sorted(passes, key=lambda own: (own[0].start_tai_ns, own[0].sensor)):
        by_day.setdefault(own[0].start_tai_ns // DAY_NS, []).append(own)
    return [own for day in by_day.values() for own in day[:: -(-len(day) // _PASSES_A_DAY)]]

"""The first page: what wants attention, the gravest first; then the flow of data."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from starlette.responses import Response

from orbfuse_api.v1.admin_pb2 import GetStatusRequest
from orbfuse_api.v1.objects_pb2 import SpaceObject
from orbfuse_fusion.report.units import SPEED, amount, counted, sentence
from orbfuse_server.service import admin, views
from orbfuse_server.web.rendering import ago, link, page
from orbfuse_server.web.sensors import SensorView, all_views
from orbfuse_server.web.tracks import commonest_wait
from orbfuse_server.web.visit import Visit

# Past so many of a kind, one line tells of them all.
_MOST_OF_A_KIND = 3
_VERBS = {
    "reentering": ("is coming down", "are coming down"),
    "failed": ("could not be fused", "could not be fused"),
    "doubtful": ("has a doubtful orbit", "have doubtful orbits"),
    "contested": ("has messages in conflict", "have messages in conflict"),
    "manoeuvred": ("manoeuvred", "manoeuvred"),
    "stale": ("has a stale orbit", "have stale orbits"),
}


class _Notice(NamedTuple):
    tone: str
    headline: str
    detail: str
    href: str


def show(visit: Visit) -> Response:
    """Show the overview."""
    status = admin.get_status(visit.call, GetStatusRequest())
    survey, sensors = views.get_survey(visit.call, None), all_views(visit)
    notices = list(_of_sensors([view for view in sensors if not view.probation]))
    if status.HasField("hindrance"):
        detail = f"{sentence(status.hindrance.cause)} {status.hindrance.remedy}"
        notices.append(_Notice("bad", "This server runs no jobs", detail, ""))
    if status.HasField("table_problem"):
        notices.append(_Notice("warn", "The tables are not fresh", status.table_problem.cause, ""))
    for alert in status.score_alerts:
        tone, size = (
            ("bad", "small") if alert.reason == "COVARIANCE_TOO_SMALL" else ("warn", "large")
        )
        detail = f"{sentence(alert.cause)} {alert.remedy}"
        notices.append(_Notice(tone, f"The covariances are too {size}", detail, "#score"))
    if failure := survey.calibration_failure:
        notices.append(_Notice("bad", "The calibration job failed", str(failure), "/jobs"))
    for trouble, count in survey.troubles.items():
        notices += _of_objects(visit, trouble, count) if count else ()
    if status.waiting_track_count and (cause := commonest_wait(visit.call)):
        headline = f"{counted(status.waiting_track_count, 'track')} waiting"
        notices.append(_Notice("warn", headline, cause, link("tracks", state="waiting")))
    return page(
        visit,
        "overview",
        now=datetime.now(UTC),
        status=status,
        survey=survey,
        ages_days=views.AGES_DAYS,
        notices=sorted(notices, key=lambda notice: notice.tone != "bad"),
        sensors=sensors,
        stages=Counter(view.stage for view in sensors),
    )


def _of_sensors(sensors: Sequence[SensorView]) -> Iterator[_Notice]:
    suspect = {view.id: view.sensor.trust.reason for view in sensors if view.stage == "suspect"}
    silent = {
        v.id: f"Its last delivery was {ago(v.heard)}" for v in sensors if v.silent and v.heard
    }
    kinds = (("bad", "suspect", suspect, "stage"), ("warn", "silent", silent, "last_track"))
    for tone, state, found, order in kinds:
        if len(found) > _MOST_OF_A_KIND:
            headline = f"{len(found):,} sensors are {state}"
            yield _Notice(
                tone, headline, _some(list(found), len(found)), link("sensors", sort=order)
            )
            continue
        for name, detail in found.items():
            yield _Notice(tone, f"Sensor {name} is {state}", detail, link("sensors", name))


def _of_objects(visit: Visit, trouble: str, count: int) -> Iterator[_Notice]:
    search = views.Search(trouble=trouble, page_size=2 * _MOST_OF_A_KIND)
    found = views.search_catalogue(visit.call, search).objects
    tone, (one, many) = "bad" if trouble in ("failed", "doubtful") else "warn", _VERBS[trouble]
    if count > _MOST_OF_A_KIND:
        names = _some([entry.id for entry in found], count)
        yield _Notice(tone, f"{count:,} objects {many}", names, link("objects", show=trouble))
        return
    for entry in found:
        name = f" ({entry.display_name})" if entry.display_name not in ("", entry.id) else ""
        headline = f"Object {entry.id}{name} {one}"
        yield _Notice(tone, headline, _detail(entry, trouble), link("objects", entry.id))


def _detail(entry: SpaceObject, trouble: str) -> str:
    if trouble == "failed":
        return f"{sentence(entry.problem.cause)} {entry.problem.remedy}".strip()
    if trouble == "contested":
        return f"{sentence(entry.conflicts[0].cause)} {entry.conflicts[0].remedy}"
    if trouble == "reentering":
        return f"Its window opens at {_minute(entry.orbit.reentry.window_start)} UTC"
    if trouble == "stale":
        return f"Its epoch was {ago(entry.orbit.epoch)}"
    summary = json.loads(entry.orbit.summary_json)
    if trouble == "doubtful":
        return str(summary.get("reason", ""))
    burn = summary["manoeuvres"][-1]
    after, before = (_minute(burn[end]) for end in ("after", "before"))
    size = f"about {amount(burn['delta_v_m_s'], SPEED)}" if "delta_v_m_s" in burn else "thrust"
    return f"By {size}, between {after} and {before} UTC"


def _minute(epoch: str) -> str:
    return epoch[:16].replace("T", " ")


def _some(names: Sequence[str], count: int) -> str:
    shown = names[: 2 * _MOST_OF_A_KIND]
    return ", ".join(shown) + (f" and {count - len(shown):,} more" if count > len(shown) else "")

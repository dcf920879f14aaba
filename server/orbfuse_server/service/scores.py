"""The standing score: how often a new track has lain inside its orbit's 95% region."""

import bisect
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, get_args

from scipy.special import betainc
from sqlalchemy import Connection, Row, select

from orbfuse_api.v1.admin_pb2 import PredictionScore, Status
from orbfuse_api.v1.common_pb2 import Problem
from orbfuse_fusion.jobs.service_settings import ServiceSettings
from orbfuse_fusion.trust.prediction import OrbitClass
from orbfuse_server.service.view import View
from orbfuse_server.store.schema import scores, tracks

_OUTSIDE = 0.05
_AGES_HOURS = (6, 12, 24, 72)
_AGES = ("0-6 h", "6-12 h", "12-24 h", "1-3 d", "over 3 d")
# The latest so many tracks are judged on their own too, so that a long good record hides nothing.
_RECENT = 100
# A share at the very edge of its band raises an alert with this chance.
_FALSE_ALARM = 1e-3
_FEWEST_ORBITS = 5


class _Doubt(NamedTuple):
    chance: float
    is_low: bool
    text: str


def standing_score(connection: Connection, view: View, settings: ServiceSettings) -> Status:
    """Return the fields of the status that give the score, over the objects in a view."""
    # A track that has since been withdrawn, excluded or given to another object says nothing.
    stands = (tracks.c.id == scores.c.track) & (tracks.c.object == scores.c.object)
    latest = (
        select(*scores.c["id", "orbit", "age_s", "chance"])
        .join_from(scores, tracks, stands & (tracks.c.state == "accepted"))
        .where(view.of_objects(scores.c.object))
        .order_by(scores.c.id.desc())
        .limit(settings.score_tracks)
    )
    by_class = {
        kind: connection.execute(latest.where(scores.c.orbit_class == kind)).all()
        for kind in ("", *get_args(OrbitClass))
    }
    status = Status(unpredicted_track_count=len(by_class.pop("")))
    for kind, rows in by_class.items():
        status.prediction_scores.extend(
            PredictionScore(
                orbit_class=kind, age=age, track_count=len(own), inside_95_share=_share(own)
            )
            for age, own in _by_age(rows)
        )
        status.score_alerts.extend(_alert(rows, f"{kind} orbits", settings))
    if rows := sorted((row for own in by_class.values() for row in own), key=lambda row: -row.id):
        status.predicted_track_count, status.predicted_inside_95_share = len(rows), _share(rows)
        if not status.score_alerts:
            status.score_alerts.extend(_alert(rows, "all orbits", settings))
    return status


def _share(rows: Sequence[Row[Any]]) -> float:
    return sum(row.chance >= _OUTSIDE for row in rows) / len(rows)


def _by_age(rows: Sequence[Row[Any]]) -> list[tuple[str, list[Row[Any]]]]:
    groups = defaultdict(list)
    for row in rows:
        groups[bisect.bisect(_AGES_HOURS, row.age_s / 3600)].append(row)
    return [(_AGES[place], groups[place]) for place in sorted(groups)]


def _alert(rows: Sequence[Row[Any]], what: str, settings: ServiceSettings) -> Iterator[Problem]:
    """Yield the surest sign, if any is sure enough, that a share has left its band."""
    groups = [("", rows), ("", rows[:_RECENT])]
    groups += [(f", predicted {age} ahead,", own) for age, own in _by_age(rows)]
    doubts = [_doubt(own, f"{what}{age}", settings) for age, own in groups if own]
    if not doubts or (found := min(doubts)).chance >= _FALSE_ALARM:
        return
    if found.is_low:
        remedy = (
            "Do not rely on these covariances. Look for a suspect sensor, mislabelled tracks and "
            "manoeuvres; if there are none, raise process_noise_scale under [filter]"
        )
        yield Problem(reason="COVARIANCE_TOO_SMALL", cause=found.text, remedy=remedy)
    else:
        remedy = (
            "The sigmas are larger than the errors. Calibrate the sensors against a reference, or "
            "declare smaller sigmas for their biases"
        )
        yield Problem(reason="COVARIANCE_TOO_LARGE", cause=found.text, remedy=remedy)


def _doubt(rows: Sequence[Row[Any]], what: str, settings: ServiceSettings) -> _Doubt:
    """Return the binomial chance of so extreme a share, were the true one at the band's edge."""
    share, (least, most), trials = _share(rows), settings.score_band, _trials(rows)
    inside, outside, chance = share * trials, (1 - share) * trials, 1.0
    if share < least:
        chance = float(betainc(outside, inside + 1, 1 - least))
    elif share > most:
        chance = float(betainc(inside, outside + 1, most))
    text = (
        f"Of the last {len(rows):,} tracks of {what} {100 * share:.3g}% lay inside the 95% "
        f"region; the band is {100 * least:g} to {100 * most:g}%"
    )
    return _Doubt(chance, share < least, text)


def _trials(rows: Sequence[Row[Any]]) -> float:
    """Return how many independent trials some tracks are worth.

    Those that were compared with one orbit share its error. At worst they fare alike, and n tracks
    of each orbit make (Σ n)² / Σ n² trials. With enough orbits, how their shares scatter tells.
    """
    share, counts = _share(rows), Counter(row.orbit for row in rows)
    fewest = len(rows) ** 2 / sum(count**2 for count in counts.values())
    if fewest < _FEWEST_ORBITS or share in (0, 1):
        return fewest
    inside = Counter(row.orbit for row in rows if row.chance >= _OUTSIDE)
    scatter = sum((inside[orbit] - share * count) ** 2 for orbit, count in counts.items())
    effect = scatter * fewest / (fewest - 1) / (len(rows) * share * (1 - share))
    return max(len(rows) / max(effect, 1.0), fewest)

"""A correlation as a worker runs it, by the same mechanism as ``orbfuse associate``."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any

import numpy as np

from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.estimation.correlation import matching
from orbfuse_fusion.estimation.correlation.assignment import Candidate, ranked
from orbfuse_fusion.estimation.correlation.attributables import Attributables, reduce_tracks
from orbfuse_fusion.estimation.correlation.conversion import elements_of
from orbfuse_fusion.estimation.correlation.correlator import correlate
from orbfuse_fusion.estimation.correlation.hypotheses import with_theory_error
from orbfuse_fusion.estimation.correlation.labels import DOUBTED, check_labels
from orbfuse_fusion.estimation.correlation.orbits import Orbits
from orbfuse_fusion.estimation.correlation.passes import with_passes_joined
from orbfuse_fusion.estimation.problem.calibration import Calibration
from orbfuse_fusion.exchange.identity import UNIDENTIFIED, key
from orbfuse_fusion.exchange.sensors_file import sensor_from_row
from orbfuse_fusion.jobs.associate import may_found_objects
from orbfuse_fusion.jobs.inputs import assemble
from orbfuse_fusion.measurements.sensors import BiasPrior
from orbfuse_fusion.measurements.table import Measurements
from orbfuse_server.correlation.tasks import CorrelationTask, Findings
from orbfuse_server.fusion.calibrations import without_biases
from orbfuse_server.fusion.inputs import stored_track
from orbfuse_server.fusion.tasks import Part

# Each track is read under a name of its own, which no sensor's id can be mistaken for.
_NAME = "TRACK#{}"


def compute(task: CorrelationTask, progress: Callable[[int, int], None] | None = None) -> Findings:
    """Run a task."""
    findings = Findings()
    _check_labels(task, findings)
    _find_objects(task, findings, progress)
    _identify_strangers(task, findings)
    return findings


def _find_objects(
    task: CorrelationTask, findings: Findings, progress: Callable[[int, int], None] | None
) -> None:
    waiting, settings = task.waiting, task.settings.correlation
    labels = {number: key(one.part.label) for number, one in waiting.items()}
    tracks, passes = _reduced(task, {number: one.part for number, one in waiting.items()}, labels)
    if tracks is None:
        return
    # A label that comes with several passes names an object, whose orbit is yet to be sent.
    uses = Counter(labels[first] for first, *_ in passes)
    uses[""] = uses[UNIDENTIFIED] = 0
    linkable = may_found_objects(tracks.points, tracks.sensor)
    linkable &= [uses[labels[own[0]]] < 2 for own in passes]
    linkable &= [not any(waiting[number].is_marked for number in own) for own in passes]
    found = correlate(
        tracks,
        task.catalogue,
        settings,
        linkable=linkable if settings.automatic and settings.link else None,
        fresh=np.array([any(waiting[number].is_fresh for number in own) for own in passes]),
        progress=progress,
    )
    objects = [*task.objects.tolist(), *range(-1, -1 - len(found.new), -1)]
    for place in range(len(found.new)):
        with suppress(OrbfuseError):  # Without elements there is no object, and its tracks wait.
            findings.new[-1 - place] = elements_of(found.new.take([place]), task.environment.earth)
    for own, row, candidates in zip(passes, found.object.tolist(), found.candidates, strict=True):
        findings.candidates.update(dict.fromkeys(own, _numbered(candidates, objects)))
        if row >= 0:
            findings.assigned.update(dict.fromkeys(own, objects[row]))


def _check_labels(task: CorrelationTask, findings: Findings) -> None:
    labelled, objects = task.labelled, task.objects.tolist()
    labels = {number: str(one.object) for number, one in labelled.items()}
    tracks, passes = _reduced(task, {number: one.part for number, one in labelled.items()}, labels)
    if tracks is None:
        return
    named = [labelled[first] for first, *_ in passes]
    rows = np.searchsorted(task.objects, [one.object for one in named])
    own = Orbits.joined([one.orbit for one in named])
    for track, candidates in check_labels(tracks, rows, own, task.catalogue).items():
        if any(one.object != rows[track] and one.probability >= DOUBTED for one in candidates):
            findings.candidates.update(dict.fromkeys(passes[track], _numbered(candidates, objects)))
            findings.held.extend(passes[track])


@np.errstate(all="ignore")
def _identify_strangers(task: CorrelationTask, findings: Findings) -> None:
    is_stranger = np.isin(task.objects, task.strangers)
    known, objects = task.catalogue.take(~is_stranger), task.objects[~is_stranger]
    for row in np.flatnonzero(is_stranger).tolist():
        orbit = with_theory_error(task.catalogue.take([row]))
        others = matching.near(orbit, known)
        found = ranked(0 * others, objects[others], *matching.match(orbit, known.take(others)))
        findings.identities[int(task.objects[row])] = found.get(0, [])


def _reduced(
    task: CorrelationTask, parts: Mapping[int, Part], labels: Mapping[int, str]
) -> tuple[Attributables | None, list[list[int]]]:
    """Return the passes that some tracks make up, and the tracks of each."""
    if not parts:
        return None, []
    numbers = {_NAME.format(number): number for number in parts}
    # A stored track is assigned whole, however long its gaps.
    tracking = task.settings.tracking.model_copy(update={"track_gap_s": np.inf})
    table = assemble(
        tracking=[stored_track(parts[number], name) for name, number in numbers.items()],
        priors=(),
        sensors=[sensor_from_row(cells) for cells in task.sensors],
        settings=task.settings.model_copy(update={"tracking": tracking}),
        environment=task.environment,
        trust_labels=False,
    ).unmatched
    if not table:
        return None, []
    stored = [numbers[name] for name in table.object_ids]
    family = np.unique([labels[number] for number in stored], return_inverse=True)[1]
    joined = with_passes_joined(_calibrated(table, task.calibration), family)
    passes: list[list[int]] = [[] for _ in range(joined.track.max() + 1)]
    for track, index in np.unique([joined.track, table.object], axis=1).T.tolist():
        passes[track].append(stored[index])
    return reduce_tracks(joined, task.environment.earth), passes


def _calibrated(table: Measurements, calibration: Calibration) -> Measurements:
    """Take the calibration's biases out. Those hold the declared ones, which must not go twice."""
    sensors = []
    for sensor in table.sensors:
        given = ((field.name, getattr(sensor, field.name)) for field in fields(sensor))
        priors: dict[str, Any] = {
            name: replace(prior, value=0.0) for name, prior in given if isinstance(prior, BiasPrior)
        }
        sensors.append(replace(sensor, **priors))
    return replace(without_biases(table, calibration), sensors=tuple(sensors))


def _numbered(candidates: Iterable[Candidate], objects: list[int]) -> list[Candidate]:
    return [one._replace(object=objects[one.object]) for one in candidates]

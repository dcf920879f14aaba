"""The associate job: the object of each track, in a catalogue or made by linking."""

import dataclasses
from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from orbfuse_ccsds import write
from orbfuse_ccsds.errors import OrbfuseError, Problem
from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.dynamics.sgp4 import MeanElements
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.estimation.correlation.attributables import reduce_tracks
from orbfuse_fusion.estimation.correlation.conversion import elements_of, orbit_of
from orbfuse_fusion.estimation.correlation.correlator import Correlation, correlate
from orbfuse_fusion.estimation.correlation.orbits import Orbits
from orbfuse_fusion.estimation.inputs import Identity
from orbfuse_fusion.exchange.identity import is_number
from orbfuse_fusion.exchange.markings import highest, marking_of
from orbfuse_fusion.exchange.orbit_messages import to_omm, to_tle
from orbfuse_fusion.exchange.provenance import ProductSettings, marked
from orbfuse_fusion.exchange.relabelling import relabelled
from orbfuse_fusion.execution.parallel import Progress
from orbfuse_fusion.jobs.inputs import JobInputs
from orbfuse_fusion.jobs.iod import NO_PRIOR_REASONS, shape_of, with_unlabelled_joined
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.jobs.summary import Json, plain, root_mean_squares
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.geometry import prepare
from orbfuse_fusion.measurements.table import Measurements, concatenate


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Associated:
    """What the job found.

    Attributes:
        summary: What ``--json`` prints.
        table: The measurements, as they were labelled.
        objects: The object of each of its rows; empty where there is none.
        new: The elements of each new object, by its analyst number.
    """

    summary: Json
    table: Measurements
    objects: Sequence[str]
    new: dict[str, MeanElements]


def associate(
    inputs: JobInputs, settings: Settings, *, link: bool = False, progress: Progress | None = None
) -> Associated:
    """Find the object of every track. A track's label plays no part in it."""
    assert inputs.unmatched is not None and inputs.catalogue is not None
    given = concatenate([inputs.campaign.measurements, inputs.unmatched])
    table, earth = with_unlabelled_joined(given), inputs.campaign.environment.earth
    warnings = [warning for warning in inputs.warnings if warning.reason not in NO_PRIOR_REASONS]
    names, catalogue = _catalogue(inputs, table, link, warnings)
    tracks = reduce_tracks(table, earth)
    linkable = may_found_objects(table, tracks.sensor) if link else None
    found = correlate(tracks, catalogue, settings.correlation, linkable=linkable, progress=progress)

    order = np.lexsort((table.tai_ns, table.track))
    rows = np.split(order, np.flatnonzero(np.diff(table.track[order])) + 1)
    known, new = set(names), dict[str, MeanElements]()
    taken = {int(name) for name in (*inputs.catalogue.ids, *table.object_ids) if is_number(name)}
    for place in range(len(found.new)):
        first = rows[int(np.argmax(found.object == len(names)))][0]
        taken.add(number := analyst_number(table, first, taken, settings.products))
        names.append(str(number))
        new[names[-1]] = elements_of(found.new.take([place]), earth)
    every = Orbits.joined([catalogue, Orbits.of_elements(list(new.values()))])
    misses = _residuals(table, rows, found, every, earth)
    entries = []
    for track, own in enumerate(rows):
        candidates = [
            {
                "object": (name := names[one.object]),
                "name": inputs.catalogue.identity(name).name if name in known else "",
                "probability": round(one.probability, 6),
                "distance_sigmas": one.sigmas,
                **root_mean_squares(table.observable[own], misses[track, one.object]),
            }
            for one in found.candidates[track]
        ]
        assigned = names[found.object[track]] if found.object[track] >= 0 else None
        outcome = {"status": found.status(track), "object": assigned, "candidates": candidates}
        entries.append(entry := _entry(table, own) | outcome)
        if entry["label"] in known and assigned in known and assigned != entry["label"]:
            warnings.append(_doubtful(entry))
    objects = [
        {"object": name, "track_count": np.count_nonzero(found.object == names.index(name))}
        | {"epoch": format_utc(elements.epoch_tai_ns)}
        | shape_of(elements.teme_states(elements.epoch_tai_ns)[0])
        for name, elements in new.items()
    ]
    summary = {"tracks": entries, "new_objects": objects, "warnings": list(map(str, warnings))}
    of_rows = np.array([*names, ""], dtype=object)[found.object[table.track]].tolist()
    return Associated(summary=dict(plain(summary)), table=given, objects=of_rows, new=new)


def files(found: Associated, inputs: JobInputs, settings: Settings) -> Iterator[tuple[str, str]]:
    """Yield the tracking under its new labels, and the new objects' orbits, by file name."""
    assert inputs.catalogue is not None
    tdms = inputs.tracking
    tdm = relabelled(tdms, found.table, found.objects, inputs.catalogue, settings.products)
    yield "tracking.tdm", write(tdm).text
    marks = {"originator": settings.products.originator}
    marks["classification"] = highest(map(marking_of, tdms))
    for name, elements in found.new.items():
        identity = marked(Identity(id=name, catalogue_number=int(name)), **marks)
        yield f"{name}.tle", to_tle(identity, elements)
        yield f"{name}.omm", write(to_omm(identity, elements)).text


def may_found_objects(table: Measurements, sensors: Ints) -> Bools:
    """Tell which of some sensors' tracks may be linked: those that an orbit may rest on."""
    return np.array([not sensor.probation for sensor in table.sensors])[sensors]


def analyst_number(
    table: Measurements, row: int, taken: Container[int], settings: ProductSettings
) -> int:
    """Return a free number for the object that a row was the first sight of: always the same."""
    first_sight = f"{table.sensors[table.sensor[row]].id} {table.tai_ns[row]}"
    if (number := settings.analyst_number(first_sight, taken)) is None:
        cause, remedy = "No analyst number is left", "Widen analyst_numbers under [products]"
        raise OrbfuseError("ANALYST_NUMBERS_SPENT", cause, remedy)
    return number


def _catalogue(
    inputs: JobInputs, table: Measurements, may_be_empty: bool, warnings: list[Problem]
) -> tuple[list[str], Orbits]:
    """Return the ids and the orbits of the objects that have a usable prior."""
    assert inputs.catalogue is not None
    span, refusals = (int(table.tai_ns.min()), int(table.tai_ns.max())), []
    sets, others = dict[str, MeanElements](), dict[str, Orbits]()
    for name in inputs.catalogue.ids:
        try:
            if elements := inputs.catalogue.sole_elements(name):
                sets[name] = elements
            else:
                prior = inputs.catalogue.prior(name, span)
                others[name] = orbit_of(prior, inputs.campaign.environment)
        except OrbfuseError as error:
            refusals.append(error.problem)
    if not (sets or others) and (refusals or not may_be_empty):
        why = f": {refusals[0].cause}" if refusals else ""
        remedy = "Give TLEs, OMMs, OPMs or OEMs with --prior, or only --link"
        raise OrbfuseError("CATALOGUE_EMPTY", f"The catalogue holds no usable orbit{why}", remedy)
    if refusals:
        first = refusals[0]
        cause = f"{first.cause} (orbits of the catalogue left out: {len(refusals)})"
        warnings.append(dataclasses.replace(first, cause=cause, remedy=""))
    orbits = Orbits.joined([Orbits.of_elements(list(sets.values())), *others.values()])
    return [*sets, *others], orbits


@np.errstate(all="ignore")
def _residuals(
    table: Measurements, rows: Sequence[Ints], found: Correlation, orbits: Orbits, earth: Earth
) -> dict[tuple[int, int], Floats]:
    """Return the residuals of each track against each of its candidates' orbits as given."""
    geometry, tracks = prepare(table, earth), defaultdict(list)
    for track, candidates in enumerate(found.candidates):
        for candidate in candidates:
            tracks[candidate.object].append(track)
    turns = earth.rotation("TEME", geometry.tai_ns[[own[0] for own in rows]])
    misses: dict[tuple[int, int], Floats] = {}
    for number, some in tracks.items():
        own, sizes = np.concatenate([rows[track] for track in some]), [len(rows[t]) for t in some]
        teme = orbits.take([number]).teme_states(geometry.tai_ns[own])
        states = (teme.reshape(-1, 2, 3) @ turns[np.repeat(some, sizes)].mT).reshape(-1, 6)
        parts = np.split(model.residuals(geometry.take(own), states), np.cumsum(sizes)[:-1])
        misses |= {(track, number): part for track, part in zip(some, parts, strict=True)}
    return misses


def _entry(table: Measurements, rows: Ints) -> Json:
    return {
        "label": table.object_ids[table.object[rows[0]]],
        "sensor": table.sensors[table.sensor[rows[0]]].id,
        "start": format_utc(int(table.tai_ns[rows[0]])),
        "stop": format_utc(int(table.tai_ns[rows[-1]])),
        "count": len(rows),
        "source": table.sources[table.source[rows[0]]],
        "line": int(table.line[rows[0]]) or None,
    }


def _doubtful(entry: Json) -> Problem:
    return Problem(
        reason="LABEL_DOUBTFUL",
        cause=f"The track labelled {entry['label']} fits {entry['object']} far better",
        remedy="Check its label, or whether its object has manoeuvred",
        source=entry["source"],
        line=entry["line"],
        object_id=entry["label"],
        sensor_id=entry["sensor"],
    )

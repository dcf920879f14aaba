"""Acts on what a correlation found, as far as the store is still as it saw it."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

from sqlalchemy import Connection, Row, delete, insert, select, update

from orbfuse_ccsds import Problem, write
from orbfuse_fusion.dynamics.sgp4 import MeanElements
from orbfuse_fusion.estimation.correlation.assignment import Candidate
from orbfuse_fusion.estimation.inputs import Identity
from orbfuse_fusion.exchange.identity import is_number, key
from orbfuse_fusion.exchange.orbit_messages import to_omm
from orbfuse_fusion.exchange.provenance import marked
from orbfuse_server.correlation.plans import IS_SETTLED, CorrelationPlan
from orbfuse_server.correlation.tasks import Findings
from orbfuse_server.intake import merging, storing
from orbfuse_server.intake.decisions import SERVER, decision_on
from orbfuse_server.intake.directory import Directory
from orbfuse_server.intake.parties import NO_OBJECT, Parties
from orbfuse_server.intake.parts import cut
from orbfuse_server.intake.placing import TRACK_COLUMNS, Placer
from orbfuse_server.logs import log
from orbfuse_server.service.hub import Hub
from orbfuse_server.store import queue
from orbfuse_server.store.database import in_batches, set_counter
from orbfuse_server.store.schema import decisions, objects, priors, screenings, tracks

Json = dict[str, Any]

# A stranger's likeliest object is proposed from this probability on.
_PROPOSED = 0.1


def publish_findings(
    connection: Connection, hub: Hub, plan: CorrelationPlan, findings: Findings
) -> None:
    """Store the candidates and the decisions, and queue the fusion that follows from them."""
    rows = _unsettled(connection, {*findings.assigned, *findings.held})
    made = _found_objects(connection, hub, findings, rows)
    directory, changed = Directory(connection), set(made.values())
    listed = {n: _stored(found, made, directory) for n, found in findings.candidates.items()}
    screened = sorted({*plan.screened, *listed})
    for batch in in_batches(screened):
        connection.execute(delete(screenings).where(screenings.c.track.in_(batch)))
        new = [{"track": n, "orbit": plan.newest, "candidates": listed.get(n, [])} for n in batch]
        connection.execute(insert(screenings), new)
    if hub.settings.correlation.automatic:
        changed |= _decide(connection, findings, rows, made, listed)
    for number, candidates in findings.identities.items():
        changed |= _identify(connection, hub, number, _stored(candidates, {}, directory))
    for name, value in plan.counters.items():
        set_counter(connection, name, value)
    queue.inputs_changed(connection, changed)
    # Whoever waits for this job waits for its consequences too.
    queue.hasten(connection, [queue.CALIBRATION, *changed] if changed else [], plan.job.change)
    if plan.has_more:
        queue.enqueue(connection, [queue.CORRELATION], queue.BACKGROUND, plan.job.change)


def _unsettled(connection: Connection, numbers: Iterable[int]) -> dict[int, Row[Any]]:
    found = select(*TRACK_COLUMNS).where(~IS_SETTLED)
    return {
        row.id: row
        for batch in in_batches(numbers)
        for row in connection.execute(found.where(tracks.c.id.in_(batch)))
    }


def _waits(row: Row[Any] | None) -> bool:
    return row is not None and row.state == "waiting" and row.problem["reason"] in NO_OBJECT


def _found_objects(
    connection: Connection, hub: Hub, findings: Findings, rows: Mapping[int, Row[Any]]
) -> dict[int, int]:
    """Add the new objects whose tracks all still wait, and return their numbers in the store."""
    if not findings.new:
        return {}
    codes = connection.execute(select(*objects.c["code", "analyst_number"])).all()
    awaited = connection.scalars(select(tracks.c.awaited_key).distinct())
    labels = [*(str(label) for pair in codes for label in pair), *filter(None, awaited)]
    taken, made = {int(key(label)) for label in labels if is_number(label)}, {}
    for stand_in, elements in findings.new.items():
        own = [rows.get(track) for track, to in findings.assigned.items() if to == stand_in]
        number = hub.settings.products.analyst_number(str(elements.epoch_tai_ns), taken)
        if number is None:
            log("analyst_numbers_spent")
        elif all(map(_waits, own)):
            taken.add(number)
            made[stand_in] = _add_object(connection, hub, number, elements)
    return made


def _add_object(connection: Connection, hub: Hub, number: int, elements: MeanElements) -> int:
    """Send an element set in the server's own name. It is a start, and claims no covariance."""
    identity = Identity(id=str(number), catalogue_number=number)
    omm = to_omm(marked(identity, originator=hub.settings.products.originator), elements)
    name = f"{number}.omm"
    parts = cut([omm], name, reference=False)
    sent = {"sender": SERVER, "centre": "", "token": None, "reference": False, "stand_ins": ""}
    columns = storing.describe(write(omm).text.encode(), parts, name) | sent
    message = storing.add_message(connection, columns, parts)
    log("object_found", object=number)
    owner = select(priors.c.object).where(priors.c.message == message.id)
    return int(connection.execute(owner).scalar_one())


def _stored(
    found: Iterable[Candidate], made: Mapping[int, int], directory: Directory
) -> list[Json]:
    return [
        {"object": number, "object_id": directory.row(number).code}
        | {"probability": round(one.probability, 6), "distance_sigmas": round(one.sigmas, 2)}
        for one in found
        if (number := made.get(one.object, one.object)) > 0
    ]


def _decide(
    connection: Connection,
    findings: Findings,
    rows: Mapping[int, Row[Any]],
    made: Mapping[int, int],
    listed: Mapping[int, list[Json]],
) -> set[int]:
    """Assign and hold tracks, and return the objects that gain or lose some."""
    parties, directory, placer = Parties(connection), Directory(connection), Placer(connection)
    new = []
    for track, found in findings.assigned.items():
        if _waits(row := rows.get(track)) and row and (number := made.get(found, found)) > 0:
            target = directory.row(number)
            is_free = target.prior_count and not placer.is_measured_already(row, number)
            if is_free and parties.is_known_to(row, target):
                note = "Linked with other tracks" if found in made else ""
                given = {"object": number, "note": note, "candidates": listed[track]}
                new.append(decision_on(row, "assign", SERVER, **given))
    for track in findings.held:
        row, likeliest = rows.get(track), directory.row(listed[track][0]["object"])
        if row and row.state == "accepted" and parties.is_known_to(row, likeliest):
            new.append(
                decision_on(row, "hold", SERVER, object=row.object, candidates=listed[track])
            )
            log("track_held", track=track, label=row.label, fits=likeliest.code)
    if new:
        connection.execute(insert(decisions), new)
        placer.place(decision["origin"] for decision in new)
    return placer.changed


def _identify(connection: Connection, hub: Hub, number: int, candidates: list[Json]) -> set[int]:
    """Merge a stranger into the object that it plainly is, or else propose that."""
    if not candidates or candidates[0]["probability"] < _PROPOSED:
        return set()
    stranger, target = Directory(connection).rows([number, candidates[0]["object"]])
    if target.restriction or not (stranger.prior_count and target.prior_count):
        return set()
    settings = hub.settings.correlation
    if settings.automatic and candidates[0]["probability"] >= settings.least_probability:
        note = "The reference follows this object's orbit"
        return merging.merge(connection, stranger.code, target.id, SERVER, note, candidates)[1]
    problem = Problem(
        reason="ALIAS_PROPOSED",
        cause=f"The reference {stranger.code} follows the orbit of {target.code}",
        remedy=f"If they are one, run `orbfuse objects merge {stranger.code} {target.code}`",
        object_id=stranger.code,
    )
    own = update(priors).where(priors.c.object == number, ~priors.c.withdrawn)
    connection.execute(own.values(contested=True, problem=asdict(problem)))
    return set()

"""From messages to all that a job works from."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import numpy as np

from orbfuse_ccsds import Message, Oem, Omm, Opm, OrbfuseError, Problem, Tdm
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.estimation.inputs import Campaign, Identity, Prior, Reference
from orbfuse_fusion.estimation.results import ObjectResult
from orbfuse_fusion.exchange.batches import Waiting
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.exchange.diagnosis import diagnose
from orbfuse_fusion.exchange.element_epochs import leap_second_warnings, newer_than_prior
from orbfuse_fusion.exchange.ledger import Ledger
from orbfuse_fusion.exchange.markings import highest, marking_of
from orbfuse_fusion.exchange.observables import leave_out
from orbfuse_fusion.exchange.other_orbits import OtherOrbits
from orbfuse_fusion.exchange.provenance import marked, marks_of
from orbfuse_fusion.exchange.slips import slipped_rows
from orbfuse_fusion.exchange.tracking import Tracking, normalise
from orbfuse_fusion.jobs.probation import on_probation, probation_warnings
from orbfuse_fusion.jobs.result import JobResult
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.measurements.sensors import Sensor
from orbfuse_fusion.measurements.table import Measurements, Quality
from orbfuse_fusion.radar.per_beam import beam_passes

Kind = TypeVar("Kind", bound=Message)

# A wrong label is looked for among all the priors if they are no more than this.
_FEW_PRIORS = 50


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class JobInputs:
    """Normalised input. All its tables count in the same objects, sensors and sources.

    Attributes:
        campaign: With the priors of just the objects that have measurements or a reference.
        holdout: Measurements of the campaign's objects that no fit may see.
        slipped: The tracks that a named slip puts grossly off, which no fit sees either.
        failed: By id, the tracked objects that have no usable prior.
        unmatched: Their measurements.
        catalogue: Every prior that was given.
        others: By id, what an object's other orbits say, once `with_other_orbits` has looked.
        waiting: The segments that name a sensor or an object that is not known.
        unused: How much was read and left out, by keyword or by reason.
        sources: The names of the messages.
        tracking: Those of the measurements themselves, if their labels are not trusted.
        admitted: If sensors on probation have measured, the inputs without them: those of orbits.
    """

    campaign: Campaign
    holdout: Measurements | None = None
    slipped: Measurements | None = None
    failed: Mapping[str, ObjectResult] = field(default_factory=dict)
    unmatched: Measurements | None = None
    catalogue: Catalogue | None = None
    others: Mapping[str, OtherOrbits] = field(default_factory=dict)
    waiting: tuple[Waiting, ...] = ()
    unused: Mapping[str, int] = field(default_factory=dict)
    warnings: tuple[Problem, ...] = ()
    sources: tuple[str, ...] = ()
    tracking: Sequence[Tdm] = ()
    admitted: "JobInputs | None" = None


def assemble(
    *,
    tracking: Sequence[Message],
    priors: Sequence[Message],
    sensors: Sequence[Sensor],
    references: Sequence[Message] = (),
    holdout: Sequence[Message] = (),
    settings: Settings,
    environment: Environment,
    warnings: Iterable[Problem] = (),
    trust_labels: bool = True,
) -> JobInputs:
    """Normalise messages. What cannot be used is reported, and never stops the rest.

    Tracking that consists of ephemerides alone is taken for references, to fit orbits to. With no
    priors, the element sets that stand among the tracking, as in a mail, are taken for them.

    Args:
        trust_labels: If false, no track is compared with the prior of the object that it names.
    """
    ledger, warnings = Ledger(), list(warnings)
    if tracking and all(isinstance(message, Oem) for message in tracking):
        tracking, references = (), (*references, *tracking)
    if not priors and trust_labels:
        mailed = {message.source for message in tracking if isinstance(message, Tdm)}
        priors = [m for m in tracking if isinstance(m, Omm) and m.source in mailed]
    used = {m.source for m in tracking if isinstance(m, Tdm)}
    used &= {m.source for m in priors if not isinstance(m, Tdm)}
    tdms = _only(tracking, (Tdm,), "tracking", used, ledger)
    held = _only(holdout, (Tdm,), "tracking to hold out", used, ledger)
    if any(beam_passes(tdms + held, sensors)):
        # Few runs need the radar's numerics, which are slow to import.
        from orbfuse_fusion.jobs.per_beam import with_tracks_fitted

        tdms = with_tracks_fitted(tdms, sensors, settings, environment, ledger)
        held = with_tracks_fitted(held, sensors, settings, environment, ledger)
    orbits = _only(priors, (Omm, Opm, Oem), "a prior orbit", used, ledger)
    ephemerides = _only(references, (Oem,), "a reference ephemeris", used, ledger)
    catalogue = Catalogue(
        orbits,
        settings.objects,
        environment.earth,
        references=ephemerides,
        tracking=tdms + held,
        products=settings.products,
    )
    sources = tuple(sorted({m.source for m in (*tdms, *orbits, *ephemerides) if m.source}))

    def inputs(ledger: Ledger, *, with_probation: bool) -> JobInputs:
        given = tdms, held, sensors, catalogue, environment, settings.tracking, ledger
        read = normalise(*given, with_probation=with_probation)
        found = _screened(read, tdms, catalogue, environment, ledger, [*warnings], trust_labels)
        return dataclasses.replace(found, sources=sources, tracking=() if trust_labels else tdms)

    whole = inputs(deepcopy(ledger), with_probation=True)
    if not on_probation(whole.campaign.measurements):
        return whole
    admitted = inputs(ledger, with_probation=False)
    told = (*admitted.warnings, *probation_warnings(whole.campaign.measurements))
    return dataclasses.replace(whole, admitted=dataclasses.replace(admitted, warnings=told))


def _screened(
    read: Tracking,
    tdms: Sequence[Tdm],
    catalogue: Catalogue,
    environment: Environment,
    ledger: Ledger,
    warnings: list[Problem],
    trust_labels: bool,
) -> JobInputs:
    """Part the measurements that a fit can take from the rest."""
    table = read.table
    tracked = [table.object_ids[index] for index in np.unique(table.object[~read.held_out])]
    faults = {name: read.faults[name] for name in tracked if name in read.faults}
    for refusal in warnings:
        # The object's own element set was refused, which is the better explanation.
        if (name := refusal.object_id or "") in faults and faults[name].reason == "PRIOR_MISSING":
            faults[name] = refusal
    campaign = _campaign(read, tracked, catalogue, environment, faults, ledger)
    known = np.array([name in campaign.priors for name in table.object_ids], dtype=np.bool_)
    is_known = known[table.object]
    unmatched = table.take(~is_known & ~read.held_out)
    counts = dict(zip(table.object_ids, np.bincount(unmatched.object).tolist(), strict=False))
    for name, fault in faults.items():
        ledger.warn(fault)
        ledger.leave_out(fault, counts.get(name, 0))
    cause = "Measurements are held out for an object that is not fitted"
    judged = leave_out(
        table.take(read.held_out), ~is_known[read.held_out], ledger, "HOLDOUT_UNUSED", cause, ""
    )
    fitted = table.take(is_known & ~read.held_out)
    others = partial(_other_priors, catalogue, campaign.priors)
    slipped = np.zeros(len(fitted), dtype=np.bool_)
    if trust_labels:
        slipped = slipped_rows(fitted, campaign.priors, others, environment, ledger)
    if len(table):
        first, last = int(table.tai_ns.min()), int(table.tai_ns.max())
        warnings += environment.earth.warnings(first, last)
        # The whole job's span is a quick first test, which few priors fail.
        crossing = {
            w.object_id for w in leap_second_warnings(campaign.priors.values(), first, last)
        }
        for name, rows in fitted.rows_by_object().items() if crossing else ():
            first, last = fitted.tai_ns[rows[[0, -1]]].tolist()
            warnings += leap_second_warnings([campaign.priors[name]], first, last)
    mark = _Marker(table.take(~read.held_out), tdms)
    marked_priors = {
        name: dataclasses.replace(prior, identity=mark(prior.identity))
        for name, prior in campaign.priors.items()
    }
    return JobInputs(
        campaign=dataclasses.replace(
            campaign, measurements=fitted.take(~slipped), priors=marked_priors
        ),
        slipped=fitted.take(slipped) if slipped.any() else None,
        holdout=judged if len(judged) else None,
        failed={
            name: ObjectResult(
                identity=mark(catalogue.identity(name)), status="failed", reason=str(fault)
            )
            for name, fault in faults.items()
        },
        unmatched=unmatched,
        catalogue=catalogue,
        waiting=read.waiting,
        unused=dict(ledger.unused),
        warnings=tuple(dict.fromkeys([*warnings, *catalogue.warnings, *ledger.problems()])),
    )


def conclude(result: JobResult, inputs: JobInputs, settings: Settings) -> JobResult:
    """Complete a job's result with what its inputs and its residuals have to say."""
    findings = diagnose(result.residuals, inputs.campaign)
    campaign, objects, doubts = inputs.campaign, dict(result.objects), list[Problem]()
    for name in inputs.slipped.rows_by_object() if inputs.slipped else ():
        if name not in objects:
            prior, reason = (
                campaign.priors[name],
                "Each of its tracks has a slip, as the warnings say",
            )
            objects[name] = ObjectResult(
                identity=prior.identity,
                status="kept_prior" if prior.elements else "failed",
                reason=reason,
                elements=prior.elements,
            )
    if result.method != "refine" or settings.refine.epoch == "last":
        for name in objects.keys() & campaign.priors.keys():
            prior, earth = campaign.priors[name], campaign.environment.earth
            objects[name] = newer_than_prior(objects[name], prior, earth, doubts)
    doubts.sort(key=lambda problem: problem.cause)
    return dataclasses.replace(
        result,
        objects={**inputs.failed, **objects},
        warnings=tuple(dict.fromkeys([*inputs.warnings, *result.warnings, *findings, *doubts])),
        sources=inputs.sources,
        object_sources={name: _orbit_sources(campaign, name) for name in campaign.priors}
        | dict(result.object_sources),
        unused=inputs.unused,
        unfitted_tracks=_tracks_by_sensor(inputs.slipped),
        settings=settings.changed(),
    )


def _tracks_by_sensor(table: Measurements | None) -> dict[str, int]:
    if table is None:
        return {}
    firsts = np.unique(table.track, return_index=True)[1]
    return Counter(table.sensors[sensor].id for sensor in table.sensor[firsts])


class _Marker:
    """Adds to an identity what its object's tracking is marked with."""

    def __init__(self, table: Measurements, tdms: Sequence[Tdm]) -> None:
        of_source = defaultdict(set)
        for tdm in tdms:
            if marking := marking_of(tdm):
                of_source[tdm.source].add(marking)
        self._markings: defaultdict[str, set[str]] = defaultdict(set)
        pairs = np.unique([table.object, table.source], axis=1).T.tolist() if of_source else ()
        for index, source in pairs:
            self._markings[table.object_ids[index]] |= of_source[table.sources[source]]
        degraded = np.unique(table.object[table.quality == Quality.DEGRADED])
        self._degraded = {table.object_ids[index] for index in degraded}

    def __call__(self, identity: Identity) -> Identity:
        name = identity.id
        if not self._markings[name] and name not in self._degraded:
            return identity
        classification = highest([marks_of(identity).classification, *self._markings[name]])
        return marked(identity, classification=classification, degraded=name in self._degraded)


def _other_priors(catalogue: Catalogue, tracked: Mapping[str, Prior]) -> dict[str, Prior]:
    """Return the element sets of the objects that are not tracked, if they are few."""
    found, said = {}, len(catalogue.warnings)
    for name in catalogue.ids if len(catalogue.ids) <= _FEW_PRIORS else ():
        with suppress(OrbfuseError):
            if name not in tracked and catalogue.sole_elements(name):
                found[name] = catalogue.prior(name)
    del catalogue.warnings[said:]
    return found


def _orbit_sources(campaign: Campaign, object_id: str) -> tuple[str, ...]:
    reference = campaign.references.get(object_id)
    return (campaign.priors[object_id].source, *(reference.sources if reference else ()))


def _only(
    messages: Sequence[Message],
    kinds: tuple[type[Kind], ...],
    role: str,
    in_both_roles: set[str],
    ledger: Ledger,
) -> list[Kind]:
    for message in messages:
        if not isinstance(message, kinds) and message.source not in in_both_roles:
            cause = f"The {type(message).__name__.upper()} in {message.source} is not {role}"
            remedy = "Give measurements as TRACKING, and orbits with --prior or --reference"
            ledger.leave_out(Problem(reason="MESSAGE_MISPLACED", cause=cause, remedy=remedy), 1)
    return [message for message in messages if isinstance(message, kinds)]


def _campaign(
    read: Tracking,
    tracked: Sequence[str],
    catalogue: Catalogue,
    environment: Environment,
    faults: dict[str, Problem],
    ledger: Ledger,
) -> Campaign:
    """Join the priors and references. An object whose reference is unusable joins ``faults``."""
    priors = {name: read.priors[name] for name in tracked if name in read.priors}
    references: dict[str, Reference] = {}
    given = set(catalogue.ids)
    for name in catalogue.reference_ids:
        if name in faults:
            continue
        # An SP3 file holds a whole constellation, most of which nobody asked about.
        if name not in priors and name not in given and (tracked or given):
            problem = Problem(
                reason="REFERENCE_UNUSED",
                cause="Some objects of the references have neither tracking nor a prior",
                remedy="If one is known by another name, such as G16, list that among its aliases",
            )
            ledger.leave_out(problem, 1)
            continue
        try:
            reference = catalogue.reference(name)
            if reference is not None and len(reference.tai_ns):
                span = int(reference.tai_ns[0]), int(reference.tai_ns[-1])
                priors[name] = priors.get(name) or catalogue.prior(name, span)
                references[name] = reference
        except OrbfuseError as error:
            faults[name] = error.problem
            priors.pop(name, None)
    return Campaign(
        measurements=read.table, priors=priors, references=references, environment=environment
    )

"""From stored parts to a job's inputs, by the same normalisation as on the command line.

The store has already decided whose each part is, so every label is replaced by its object's id.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from orbfuse_ccsds import Message, Notes, Oem, Omm, Opm, OrbfuseError, Problem, Tdm
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.estimation.inputs import Prior
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.exchange.settings import ObjectSettings
from orbfuse_fusion.jobs.inputs import JobInputs, assemble
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.measurements.sensors import Sensor
from orbfuse_server.fusion import starts
from orbfuse_server.fusion.tasks import ObjectData, Part
from orbfuse_server.intake.parts import restored


def job_inputs(
    group: Sequence[ObjectData],
    sensors: Sequence[Sensor],
    settings: Settings,
    environment: Environment,
) -> JobInputs:
    """Return the inputs of some objects."""
    warnings: list[Problem] = []
    chosen = (
        starts.as_message(data.start, data.identity.id, environment.earth)
        if data.start
        else _usable_prior(data, environment, warnings)
        for data in group
    )
    priors = [message for message in chosen if message]
    inputs = assemble(
        tracking=[stored_track(part, data.identity.id) for data in group for part in data.tracks],
        priors=priors,
        sensors=sensors,
        references=[
            stored_orbit(part, data.identity.id) for data in group for part in data.references
        ],
        settings=settings.model_copy(update={"objects": object_tables(group)}),
        environment=environment,
        warnings=warnings,
    )
    named = dict(inputs.campaign.priors)
    for data in group:
        if (name := data.identity.id) in named:
            prior = replace(named[name], identity=data.identity)
            named[name] = starts.widened(prior, data.start) if data.start else prior
    return replace(inputs, campaign=replace(inputs.campaign, priors=named))


def other_catalogue(
    group: Sequence[ObjectData], environment: Environment
) -> tuple[Catalogue, set[str]]:
    """Return some objects' other orbits, and the names of the messages that are only plans."""
    given = [
        stored_orbit(part, data.identity.id)
        for data in group
        for part in (*data.others, *data.foreseen)
    ]
    foreseen = {f"messages/{part.message}" for data in group for part in data.foreseen}
    return Catalogue(given, object_tables(group), environment.earth), foreseen


def prior_of(data: ObjectData, environment: Environment, warnings: list[Problem]) -> Prior:
    """Return an object's prior, or raise why it has none that is usable."""
    name, chosen = data.identity.id, _usable_prior(data, environment, warnings)
    references = [] if chosen else [stored_orbit(part, name) for part in data.references]
    given = [chosen] if chosen else []
    catalogue = Catalogue(given, object_tables([data]), environment.earth, references=references)
    prior = catalogue.prior(name)
    warnings += catalogue.warnings
    return replace(prior, identity=data.identity)


def message_numbers(sources: Iterable[str]) -> list[int]:
    """Return the messages that the sources of some orbits name."""
    names = (name for source in sources for name in source.split(", "))
    return [int(name.rpartition("/")[2]) for name in names if name != starts.SOURCE]


def object_tables(group: Iterable[ObjectData]) -> dict[str, ObjectSettings]:
    """Return the objects' settings by their ids alone."""
    return {data.identity.id: data.settings.model_copy(update={"aliases": ()}) for data in group}


def _usable_prior(
    data: ObjectData, environment: Environment, warnings: list[Problem]
) -> Message | None:
    """Return the best prior that can be converted, or else the best, whose fault is then told."""
    name, faults = data.identity.id, []
    for part in data.priors if len(data.priors) > 1 else ():
        message = stored_orbit(part, name)
        try:
            Catalogue([message], {}, environment.earth).prior(name)
        except OrbfuseError as error:
            faults.append(error.problem)
        else:
            warnings += faults
            return message
    return stored_orbit(data.priors[0], name) if data.priors else None


def stored_track(part: Part, object_id: str) -> Tdm:
    """Return a stored track under its object's id."""
    tdm = restored(part.content, f"messages/{part.message}")
    assert isinstance(tdm, Tdm)
    # KVN cannot spell every name that XML can, so the names come from the heading.
    given = {int(index): name for index, name in part.heading["participants"].items()}
    names = {
        written: object_id if given[index] == part.label else given[index]
        for index, written in tdm.segments[0].metadata.participants.items()
    }
    segments = []
    for segment in tdm.segments:
        metadata = segment.metadata
        participants = {i: names.get(name, name) for i, name in metadata.participants.items()}
        metadata = replace(metadata, participants=participants, comments=_notes(metadata.comments))
        records = replace(segment.records, line=None)
        segments.append(
            replace(segment, metadata=metadata, records=records, line=part.heading["line"])
        )
    return replace(tdm, segments=tuple(segments))


def stored_orbit(part: Part, object_id: str) -> Message:
    """Return a stored prior or reference under its object's id."""
    message = restored(part.content, f"messages/{part.message}")
    labels = {"object_name": object_id, "object_id": object_id}
    if isinstance(message, Oem):
        segments = (
            replace(segment, metadata=_relabelled(segment.metadata, labels), line=None)
            for segment in message.segments
        )
        return replace(message, segments=tuple(segments), line=None)
    if isinstance(message, Omm) and message.tle:
        message = replace(message, tle=replace(message.tle, norad_cat_id=None))
    assert isinstance(message, Omm | Opm)
    return replace(message, metadata=_relabelled(message.metadata, labels), line=None)


def _relabelled(metadata: Any, labels: dict[str, str]) -> Any:
    return replace(metadata, comments=_notes(metadata.comments), **labels)


def _notes(comments: tuple[str, ...]) -> tuple[str, ...]:
    """Return the comments that bear on how data is read, without the aliases."""
    return replace(Notes.from_comments(comments), aliases=()).comments() if comments else ()

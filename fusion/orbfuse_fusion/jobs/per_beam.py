"""Per-beam TDMs go through the multibeam track fit, in ``detect`` and before any orbit fit."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from orbfuse_ccsds import OrbfuseError, Problem, Tdm, TdmSegment
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.exchange.ledger import Ledger
from orbfuse_fusion.exchange.participants import who
from orbfuse_fusion.exchange.tracking import normalise
from orbfuse_fusion.jobs.detect import Echoes, Found, angle_segment, detect
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.measurements.sensors import Sensor
from orbfuse_fusion.measurements.table import Measurements, Observable
from orbfuse_fusion.planning.stations import Station, stations
from orbfuse_fusion.radar.beams import Echo
from orbfuse_fusion.radar.per_beam import BeamPass, beam_passes, layout
from orbfuse_fusion.radar.recording import Recording

_SHARE_TO_MIDDLE = {"START": 0.5, "END": -0.5}


def with_tracks_fitted(
    tdms: Sequence[Tdm],
    sensors: Sequence[Sensor],
    settings: Settings,
    environment: Environment,
    ledger: Ledger,
) -> list[Tdm]:
    """Return the messages with each per-beam pass as ordinary tracking.

    A pass keeps its Doppler shifts. Its beams' centres, which measure nothing, give way to the two
    directions of its track; if that cannot be fitted, the ledger says why.
    """
    replaced: defaultdict[int, dict[int, list[TdmSegment]]] = defaultdict(dict)
    for found in beam_passes(tdms, sensors):
        for index, beam in enumerate(found.segments):
            replaced[beam.place[0]][beam.place[1]] = [found.without_beams(index)]
        (number, place), count = found.segments[0].place, 2 * np.isfinite(found.strength_db).sum()
        try:
            echoes = _echoes(found, tdms, sensors, None, settings, environment)
        except OrbfuseError as error:
            ledger.leave_out(_no_track(found, tdms, sensors, error.problem), int(count))
            continue
        for warning in echoes.warnings:
            if warning.reason == "TRACK_UNKNOWN":
                ledger.leave_out(warning, int(count))
            else:
                ledger.warn(warning)
        for echo in echoes.found:
            if echo.track:
                angles = angle_segment(echo.label, echo.track, echoes.station, environment.earth)
                line = found.segments[0].segment.line
                replaced[number][place].append(dataclasses.replace(angles, line=line))
    fitted = list(tdms)
    for number, new in replaced.items():
        old = enumerate(tdms[number].segments)
        segments = tuple(one for place, segment in old for one in new.get(place, [segment]))
        fitted[number] = dataclasses.replace(tdms[number], segments=segments)
    return fitted


def detect_in_tdm(
    tdms: Sequence[Tdm],
    sensors: Sequence[Sensor],
    ranging: Measurements | None,
    settings: Settings,
    environment: Environment,
    *,
    label: str | None = None,
    warnings: Sequence[Problem] = (),
) -> Echoes:
    """Return every pass of one receiver as an echo, with its track.

    Args:
        label: Names the strongest echo.
    """
    source, passes = tdms[0].source if tdms else "", list[Echoes]()
    for found in beam_passes(tdms, sensors):
        try:
            passes.append(_echoes(found, tdms, sensors, ranging, settings, environment))
        except OrbfuseError as error:
            fault = _no_track(found, tdms, sensors, error.problem)
            raise OrbfuseError(
                fault.reason, fault.cause, fault.remedy, source, fault.line
            ) from None
    if not passes:
        cause = "The file has no segments of beams: still angles with PC_N0"
        remedy = "Give a recording or a per-beam TDM; other tracking goes straight to a fit"
        raise OrbfuseError("NOT_PER_BEAM", cause, remedy, source)
    if len({tuple(mount.sensor.id for mount in one.station.mounts) for one in passes}) > 1:
        cause, remedy = "The file holds the beams of several radars", "Give one radar's at a time"
        raise OrbfuseError("SENSOR_AMBIGUOUS", cause, remedy, source)
    echoes: list[Found] = [echo for one in passes for echo in one.found]
    if label and echoes:
        strongest = max(echoes, key=lambda echo: np.nanmax(echo.echo.snr_db))
        echoes[echoes.index(strongest)] = dataclasses.replace(strongest, label=label)
    # Each pass leaves the others' ranges unused.
    own = [
        w
        for one in passes
        for w in one.warnings
        if w.reason != "RANGING_UNUSED" or len(passes) == 1
    ]
    return dataclasses.replace(
        passes[0], found=echoes, warnings=tuple(dict.fromkeys([*warnings, *own]))
    )


def _echoes(
    found: BeamPass,
    tdms: Sequence[Tdm],
    sensors: Sequence[Sensor],
    ranging: Measurements | None,
    settings: Settings,
    environment: Environment,
) -> Echoes:
    first = found.segments[0]
    metadata, source = first.segment.metadata, tdms[first.place[0]].source
    station, label = _parties(first.segment, sensors)
    beams, table = layout(found, station), _radial(found, tdms, sensors, settings, environment)
    rates = table.take(table.observable == Observable.RANGE_RATE)
    share = _SHARE_TO_MIDDLE.get(metadata.integration_ref or "", 0.0)
    tai_ns = found.tags_ns + round(share * (metadata.integration_interval_s or 0) * 1e9)
    doppler_hz = np.full(len(tai_ns), np.nan)
    nearest = np.searchsorted(tai_ns[:-1] + np.diff(tai_ns) // 2, rates.tai_ns)
    doppler_hz[nearest] = -rates.value[:, 0] * station.legs / station.wavelength_m
    # The back end has its own threshold, and its own bandwidth to which the strengths refer.
    snr_db = found.strength_db - np.nanmin(found.strength_db) + station.receiver.sensor.min_snr_db
    echo = Echo(tai_ns=tai_ns, doppler_hz=doppler_hz, snr_db=snr_db)
    if len(ranges := table.take(table.observable == Observable.RANGE)) and ranging is None:
        ranging = ranges
    recording = Recording(station.id, echo, beams, source)
    echoes = detect(recording, station, ranging, settings.detect, label=label)
    doubts = list(echoes.warnings)
    if metadata.integration_interval_s and metadata.integration_ref is None:
        cause = f"The tags of {station.id} are taken for the middle of each integration"
        doubts.append(Problem(reason="INTERVAL_ASSUMED", cause=cause, remedy="Add INTEGRATION_REF"))
    place: dict[str, Any] = {"source": source, "line": first.segment.line, "sensor_id": station.id}
    return dataclasses.replace(
        echoes, warnings=tuple(dataclasses.replace(w, **place) for w in doubts)
    )


def _parties(segment: TdmSegment, sensors: Sequence[Sensor]) -> tuple[Station, str]:
    """Return the radar that a segment's path names, and what it calls the object."""
    by_name = {sensor.id.casefold(): sensor for sensor in sensors}
    names = segment.metadata.participants.values()
    parties = who(segment, [name for name in names if name.casefold() in by_name])
    sites = [name for name in (parties.receiver, parties.transmitter) if name]
    if unknown := [name for name in sites if name.casefold() not in by_name]:
        raise OrbfuseError("SENSOR_UNKNOWN", f"the sensor {unknown[0]} is not known", "Add its row")
    receiver, *sender = (by_name[name.casefold()] for name in sites)
    # The path says who sent, whatever the sensors file pairs the receiver with.
    receiver = dataclasses.replace(receiver, transmitter=sender[0].id if sender else None)
    unpaired = [dataclasses.replace(site, transmitter=None) for site in sender]
    return stations([receiver, *unpaired])[0], parties.object


def _radial(
    found: BeamPass,
    tdms: Sequence[Tdm],
    sensors: Sequence[Sensor],
    settings: Settings,
    environment: Environment,
) -> Measurements:
    """Return a pass's ranges and range rates, by the normalisation that all tracking gets."""
    numbers = sorted({beam.place[0] for beam in found.segments})
    uplinks = [
        segment
        for number in numbers
        for segment in tdms[number].segments
        if all(keyword.startswith("TRANSMIT_FREQ") for keyword in segment.records.keywords())
    ]
    own = map(found.without_beams, range(len(found.segments)))
    tdm = dataclasses.replace(tdms[numbers[0]], segments=(*own, *uplinks))
    catalogue, ledger = Catalogue([], {}, environment.earth), Ledger()
    table = normalise([tdm], [], sensors, catalogue, environment, settings.tracking, ledger).table
    if not (table.observable == Observable.RANGE_RATE).any():
        cause = "it has no Doppler shift that can be used"
        raise OrbfuseError("DOPPLER_MISSING", cause, "Give RECEIVE_FREQ or DOPPLER records")
    return table


def _no_track(
    found: BeamPass, tdms: Sequence[Tdm], sensors: Sequence[Sensor], why: Problem
) -> Problem:
    first = found.segments[0]
    names = {name.casefold() for name in first.segment.metadata.participants.values()}
    path = first.segment.metadata.path
    if path:
        names = {first.segment.metadata.participants.get(path[-1], "").casefold()}
    return dataclasses.replace(
        why,
        cause="These angles are the centres of beams, and no track can be fitted to them: "
        + why.cause[0].lower()
        + why.cause[1:],
        source=tdms[first.place[0]].source,
        line=first.segment.line,
        sensor_id=next((sensor.id for sensor in sensors if sensor.id.casefold() in names), None),
    )

"""Between the API's typed measurements and the TDMs and tables of the rest."""

from collections import defaultdict
from collections.abc import Iterator
from operator import attrgetter

import erfa
import numpy as np

from orbfuse_api.v1 import measurements_pb2 as api
from orbfuse_ccsds import (
    Epoch,
    Epochs,
    Header,
    OrbfuseError,
    Tdm,
    TdmMetadata,
    TdmRecords,
    TdmSegment,
)
from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.earth.bodies import earth_velocity_m_s
from orbfuse_fusion.earth.constants import SPEED_OF_LIGHT_M_S
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.exchange.directions import angles_of
from orbfuse_fusion.exchange.epochs import utc_epochs
from orbfuse_fusion.measurements.sensors import own_id
from orbfuse_fusion.measurements.table import Measurements, Observable, SignalPath, TimeTag
from orbfuse_server.intake.origins import note, noted
from orbfuse_server.service.conventions import checked_text, word

_ANGLE_TYPES = {"ra_dec": "RADEC", "az_el": "AZEL"}
_KEYWORDS = {"range_m": "RANGE", "range_rate_m_s": "DOPPLER_INSTANTANEOUS"}
# Each kind's fields, with the least and the most that they may hold.
_VALUES = {
    "ra_dec": (("ra_dec.right_ascension_deg", "ra_dec.declination_deg"), (-180, -90), (360, 90)),
    "az_el": (("az_el.azimuth_deg", "az_el.elevation_deg"), (-180, -90), (360, 90)),
    "range_m": (("range_m",), (0,), (1e10,)),
    "range_rate_m_s": (("range_rate_m_s",), (-1e6,), (1e6,)),
}


def to_tdm(batch: api.MeasurementBatch) -> Tdm:
    """Return a batch as a message, with a segment for each kind of value, or refuse it."""
    sensor = checked_text(batch.sensor_id, "sensor_id")
    participants = {1: sensor, 2: checked_text(batch.object_id, "object_id")}
    path: tuple[int, ...] = (2, 1)
    if batch.transmitter_id == sensor:
        path = (1, 2, 1)
    elif batch.transmitter_id:
        participants[3], path = checked_text(batch.transmitter_id, "transmitter_id"), (3, 2, 1)
    if not batch.time_scale:
        raise OrbfuseError("TIME_SCALE_MISSING", "The batch has no time_scale", "Give one")
    if not batch.measurements:
        raise OrbfuseError("BATCH_EMPTY", "The batch has no measurements", "Leave it out")
    if noted("origin", (note("origin", text) for text in batch.derived_from)) != batch.derived_from:
        cause, remedy = "The batch's derived_from is not one that a server gave", "Leave it out"
        raise OrbfuseError("ORIGIN_INVALID", cause, remedy)
    segments = []
    for kind, (epochs, values) in _columns(batch):
        if kind in _ANGLE_TYPES:
            columns = {"ANGLE_1": (epochs, values[:, 0]), "ANGLE_2": (epochs, values[:, 1])}
        else:
            columns = {_KEYWORDS[kind]: (epochs, values[:, 0] / 1000)}
        metadata = TdmMetadata(
            comments=tuple(note("derived_from", origin) for origin in batch.derived_from),
            time_system=word(api.TimeScale, batch.time_scale).upper(),
            participants=participants,
            mode="SEQUENTIAL",
            path=path,
            timetag_ref="TRANSMIT" if batch.tagged_at_transmission else "RECEIVE",
            range_units="km" if kind == "range_m" else None,
            angle_type=_ANGLE_TYPES.get(kind),
            reference_frame="EME2000" if kind == "ra_dec" else None,
        )
        segments.append(TdmSegment(metadata=metadata, records=TdmRecords.of(columns)))
    # Dated by its data, so that a batch sent again is the same bytes.
    last = max(segment.records.epochs.span()[1] for segment in segments)
    return Tdm(header=Header(creation_date=last, originator=sensor), segments=tuple(segments))


def _columns(batch: api.MeasurementBatch) -> Iterator[tuple[str, tuple[Epochs, Floats]]]:
    by_kind: defaultdict[str, list[tuple[int, api.Measurement]]] = defaultdict(list)
    for place, one in enumerate(batch.measurements):
        if (kind := one.WhichOneof("value")) is None:
            raise _bad(place, "has no value", "Give ra_dec, az_el, range_m or range_rate_m_s")
        by_kind[kind].append((place, one))
    for name, found in sorted(by_kind.items()):
        fields, low, high = _VALUES[name]
        given = attrgetter(*fields)
        table = np.array([given(one) for _, one in found]).reshape(len(found), -1)
        if len(wrong := np.flatnonzero(~((table >= low) & (table <= high)).all(axis=1))):
            fault = f"has an impossible {name}, {', '.join(map(str, table[wrong[0]].tolist()))}"
            raise _bad(found[wrong[0]][0], fault, "Check its unit")
        yield name, (_epochs(found), table)


def _epochs(found: list[tuple[int, api.Measurement]]) -> Epochs:
    try:
        return Epochs.of([one.epoch for _, one in found])
    except ValueError:
        for place, one in found:
            try:
                Epoch.parse(one.epoch)
            except ValueError as error:
                fault = f"has the epoch {one.epoch[:40]!r}: {error}"
                raise _bad(place, fault, "Write it as in 2026-03-01T21:32:35.845") from None
        raise


def _bad(place: int, fault: str, remedy: str) -> OrbfuseError:
    return OrbfuseError("MEASUREMENT_INVALID", f"measurements[{place}] {fault}", remedy)


def to_batches(table: Measurements, earth: Earth) -> Iterator[api.MeasurementBatch]:
    """Return one object's table in UTC, with a batch for each signal path and kind of tag."""
    kinds = np.stack([table.sensor, table.path, table.transmitter, table.tag], axis=1)
    for kind in np.unique(kinds, axis=0):
        part = table.take((kinds == kind).all(axis=1))
        sensor, path, transmitter, tag = kind.tolist()
        batch = api.MeasurementBatch(
            sensor_id=own_id(table.sensors[sensor].id),
            object_id=table.object_ids[part.object[0]],
            time_scale=api.TIME_SCALE_UTC,
            tagged_at_transmission=tag == TimeTag.TRANSMIT,
        )
        if path != SignalPath.DOWNLINK:
            batch.transmitter_id = own_id(
                table.sensors[sensor if transmitter < 0 else transmitter].id
            )
        rows = zip(
            utc_epochs(part.tai_ns).texts(),
            part.observable.tolist(),
            _values(part, earth).tolist(),
            strict=True,
        )
        for epoch, observable, (first, second) in rows:
            one = batch.measurements.add(epoch=epoch)
            if observable == Observable.RADEC:
                one.ra_dec.right_ascension_deg, one.ra_dec.declination_deg = first, second
            elif observable == Observable.AZEL:
                one.az_el.azimuth_deg, one.az_el.elevation_deg = first, second
            else:
                setattr(
                    one, "range_m" if observable == Observable.RANGE else "range_rate_m_s", first
                )
        yield batch


def _values(table: Measurements, earth: Earth) -> Floats:
    """Return the values in the API's units, with RA/Dec geometric and in EME2000."""
    values, sky = table.value.copy(), table.observable == Observable.RADEC
    if sky.any():
        times, sight = table.tai_ns[sky], erfa.s2c(*values[sky].T)
        sight += table.stellar[sky, None] * earth_velocity_m_s(times) / SPEED_OF_LIGHT_M_S
        values[sky] = angles_of(earth.from_gcrf("EME2000", times, sight))
    values[table.is_angle] = np.degrees(values[table.is_angle])
    values[table.is_angle, 0] %= 360
    return values

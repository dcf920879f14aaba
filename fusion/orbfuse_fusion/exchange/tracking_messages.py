"""The measurement table as a TDM that reads back the same with the same sensors file."""

import dataclasses
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import erfa
import numpy as np

from orbfuse_ccsds import Notes, OrbfuseError, Tdm, TdmMetadata, TdmRecords, TdmSegment
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.bodies import earth_velocity_m_s
from orbfuse_fusion.earth.constants import SPEED_OF_LIGHT_M_S
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.exchange import directions
from orbfuse_fusion.exchange.conventions import reported_per_value
from orbfuse_fusion.exchange.epochs import utc_epochs
from orbfuse_fusion.exchange.provenance import header, with_message_id
from orbfuse_fusion.exchange.side_data import WEATHER
from orbfuse_fusion.measurements.sensors import ANGLE_BIASES, BiasKind, own_id
from orbfuse_fusion.measurements.table import Measurements, Observable, Quality, SignalPath, TimeTag

_PATHS = {
    SignalPath.DOWNLINK: (2, 1),
    SignalPath.UPLINK: (1, 2),
    SignalPath.TWO_WAY: (1, 2, 1),
    SignalPath.BISTATIC: (3, 2, 1),
}
# The standard's example gives this constant, which can only serve as a flag.
_ABERRATION_DEG = 0.0056932

# A segment's values by keyword, and the metadata that describe them.
Content = tuple[dict[str, Floats], dict[str, Any]]


def to_tdm(
    table: Measurements, earth: Earth, *, biases: Floats | None = None, comments: Sequence[str] = ()
) -> Tdm:
    """Return a segment for each observable of each track, in its sensor's own conventions.

    A sensor with no convention gets the whole path, as a comment in each segment says.

    Args:
        biases: To take out of the data, shape (sensors, kinds). The segments declare them.
    """
    if not len(table):
        raise OrbfuseError("TDM_EMPTY", "There is no measurement to write", "Widen the selection")
    if (table.tag == TimeTag.BOUNCE).any():
        raise ValueError("a TDM cannot tag a measurement at the object")
    kind = np.stack(
        [
            *(table.stellar, table.atmosphere_removed, table.centre_of_mass_removed),
            *(np.nan_to_num(table.wavelength_m), table.interval_s, table.tag, table.path),
            *(np.nan_to_num(table.time_sigma_s), table.quality),
            *(table.transmitter, table.observable, table.sensor),
        ]
    )
    order = np.lexsort((table.tai_ns, table.track, table.object, *kind))
    found: list[tuple[tuple[int, int, int], TdmSegment]] = []
    for rows in np.split(order, _changes(kind[:, order])):
        taken = np.zeros(len(BiasKind)) if biases is None else biases[table.sensor[rows[0]]]
        found += _segments(table.take(rows), taken, earth)
    segments = (segment for _, segment in sorted(found, key=lambda pair: pair[0]))
    made = header(int(table.tai_ns.max()), comments)
    return with_message_id(Tdm(header=made, segments=tuple(segments)))


def _changes(keys: Floats | Ints) -> Ints:
    """Return the columns that differ from the one before."""
    return np.flatnonzero(np.diff(keys, axis=1).any(axis=0)) + 1


def _segments(
    table: Measurements, taken: Floats, earth: Earth
) -> Iterator[tuple[tuple[int, int, int], TdmSegment]]:
    """Yield the sensor, object and track of each segment of rows that are otherwise alike."""
    table = dataclasses.replace(table, tai_ns=table.tai_ns - round(taken[BiasKind.TIME] * 1e9))
    values, keywords = _angles(table, taken, earth) if table.is_angle[0] else _radial(table, taken)
    remarks = keywords.pop("comments", ())
    if taken[BiasKind.TIME]:
        remarks += (f"A time bias of {taken[BiasKind.TIME]:.9f} s is taken off the time tags",)
    if any(name.startswith("correction_") for name in keywords):
        keywords.setdefault("corrections_applied", "YES")
    measured = (table.pressure_pa, table.temperature_k, table.humidity)
    weather = {
        keyword: (column / unit).round(4)
        for (keyword, (unit, _, _)), column in zip(WEATHER.items(), measured, strict=True)
        if np.isfinite(column).any()
    }
    sensor, wavelength_m = table.sensors[table.sensor[0]], float(table.wavelength_m[0])
    remarks += Notes(
        wavelength_nm=round(wavelength_m * 1e9, 6) if np.isfinite(wavelength_m) else None,
        troposphere_applied=bool(table.atmosphere_removed[0]),
        centre_of_mass_applied=bool(table.centre_of_mass_removed[0]),
        time_sigma_s=float(table.time_sigma_s[0]) if table.time_sigma_s[0] > 0 else None,
    ).comments()
    if quality := Quality(table.quality[0]):
        keywords["data_quality"] = quality.name
    is_bistatic = table.path[0] == SignalPath.BISTATIC
    transmitter = {3: own_id(table.sensors[table.transmitter[0]].id)} if is_bistatic else {}
    keywords |= {"time_system": "UTC", "mode": "SEQUENTIAL", "comments": remarks}
    keywords["path"] = _PATHS[SignalPath(table.path[0])]
    keywords["timetag_ref"] = TimeTag(table.tag[0]).name

    all_epochs, starts = utc_epochs(table.tai_ns), _changes(np.stack([table.object, table.track]))
    for start, stop in pairwise([0, *starts.tolist(), len(table)]):
        epochs = all_epochs[start:stop]
        columns = {keyword: (epochs, column[start:stop]) for keyword, column in values.items()}
        for keyword, column in weather.items():
            if (known := np.isfinite(column[start:stop])).any():
                columns[keyword] = (epochs[known], column[start:stop][known])
        metadata = TdmMetadata(
            start_time=epochs[0],
            stop_time=epochs[-1],
            participants={
                1: own_id(sensor.id),
                2: table.object_ids[table.object[start]],
                **transmitter,
            },
            **keywords,
        )
        place = int(table.sensor[0]), int(table.object[start]), int(table.track[start])
        yield place, TdmSegment(metadata=metadata, records=TdmRecords.of(columns))


def _angles(table: Measurements, biases: Floats, earth: Earth) -> Content:
    taken = biases[ANGLE_BIASES]
    angles_rad, keywords = table.value - taken, dict[str, Any](angle_type="AZEL")
    if taken.any():
        first, second = (-np.degrees(taken)).tolist()
        keywords |= {"correction_angle_1_deg": first, "correction_angle_2_deg": second}
    sight = erfa.s2c(*angles_rad.T)
    if table.observable[0] == Observable.RADEC:
        keywords |= {"angle_type": "RADEC", "reference_frame": "EME2000"}
        declared = table.sensors[table.sensor[0]].angle_reduction == "stellar"
        if table.stellar[0] and (biases.any() or not declared):
            sight = sight + earth_velocity_m_s(table.tai_ns) / SPEED_OF_LIGHT_M_S
        if (table.stellar[0] and biases.any()) or table.stellar[0] != declared:
            keywords["correction_aberration_yearly_deg"] = _ABERRATION_DEG
        elif table.stellar[0]:
            keywords["comments"] = ("Measured against stars: annual aberration is not applied",)
        sight = earth.from_gcrf("EME2000", table.tai_ns, sight)
    degrees = np.degrees(directions.angles_of(sight)).round(11)
    return {"ANGLE_1": degrees[:, 0] % 360, "ANGLE_2": degrees[:, 1]}, keywords


def _radial(table: Measurements, biases: Floats) -> Content:
    sensor, path = table.sensors[table.sensor[0]], int(table.path[0])
    keywords: dict[str, Any] = {}
    if table.observable[0] == Observable.RANGE:
        keyword, correction, bias = "RANGE", "correction_range", biases[BiasKind.RANGE]
        convention, sign, keywords["range_units"] = sensor.range_convention, 1, "km"
    else:
        keyword, correction = "DOPPLER_INSTANTANEOUS", "correction_doppler_km_s"
        bias = biases[BiasKind.RANGE_RATE]
        convention = sensor.range_rate_convention or sensor.range_convention
        sign = -1 if sensor.range_rate_positive == "closing" else 1
        if interval_s := float(table.interval_s[0]):
            keyword = "DOPPLER_INTEGRATED"
            keywords |= {"integration_interval_s": interval_s, "integration_ref": "MIDDLE"}
    half = convention == "half" and path >= SignalPath.TWO_WAY
    meaning = f"{keyword} is of {'half' if half else 'all'} the signal's path"
    keywords["comments"] = (meaning + (", positive when closing" if sign < 0 else ""),)
    scale = sign * reported_per_value(path, convention) / 1e3
    if bias:
        keywords[correction] = float(-bias * scale)
    return {keyword: ((table.value[:, 0] - bias) * scale).round(10)}, keywords

"""The measurement table: every observation of a job, as columns."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.measurements.sensors import Sensor


class Observable(IntEnum):
    """What a row measures. Angles fill both columns of ``value``; the others, the first."""

    RADEC = 0
    AZEL = 1
    RANGE = 2
    RANGE_RATE = 3


class SignalPath(IntEnum):
    """The way that the signal went. Angles describe its last leg."""

    DOWNLINK = 0  # object, sensor: also sunlight seen by a telescope
    UPLINK = 1  # sensor, object
    TWO_WAY = 2  # sensor, object, sensor: range and rate are half the path's
    BISTATIC = 3  # transmitter, object, sensor: range and rate are the whole path's


class TimeTag(IntEnum):
    """Where the signal was at the tagged time."""

    RECEIVE = 0
    TRANSMIT = 1
    BOUNCE = 2


class Quality(IntEnum):
    """What the sensor says of its data."""

    UNSTATED = 0
    RAW = 1
    VALIDATED = 2
    DEGRADED = 3


# The columns that may be left out, with the value that stands for "not given".
_DEFAULTS: dict[str, Any] = {
    "path": int(SignalPath.DOWNLINK),
    "transmitter": -1,
    "tag": int(TimeTag.RECEIVE),
    "interval_s": 0.0,
    "time_sigma_s": 0.0,
    "stellar": False,
    "atmosphere_removed": False,
    "centre_of_mass_removed": False,
    "wavelength_m": np.nan,
    "frequency_hz": np.nan,
    "turnaround": 1.0,
    "slant_tecu": np.nan,
    "slant_tecu_s": np.nan,
    "pressure_pa": np.nan,
    "temperature_k": np.nan,
    "humidity": np.nan,
    "quality": int(Quality.UNSTATED),
    "track": 0,
    "source": 0,
    "line": 0,
}
_FIRST_COLUMN = np.array([True, False])


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Measurements:
    """Observations, one a row, in no particular order. Sensor biases are still in them.

    Attributes:
        object_ids: The objects that ``object`` counts in.
        sensors: The sites that ``sensor`` and ``transmitter`` count in.
        sources: The names of the messages that ``source`` counts in.
        tai_ns: The time tag, at the middle of any integration interval, shape (n,).
        observable: An `Observable`.
        value: Radians (RA/Dec on GCRF axes; azimuth from north through east), metres, or metres a
            second with receding positive. Shape (n, 2); an unused second column is zero.
        sigma: The noise of each component, on the sky for angles.
        object: The object seen.
        sensor: The site that measured, whose biases count.
        path: A `SignalPath`.
        transmitter: The sending site of a bistatic path, else -1.
        tag: A `TimeTag`.
        interval_s: The span that a range rate is the mean over; zero if it is instantaneous.
        time_sigma_s: The stated noise of each time tag, which ``sigma`` does not include; or zero.
        stellar: The angles were measured against catalogue stars and lack annual aberration.
        atmosphere_removed: Delay and refraction have been taken out already.
        centre_of_mass_removed: The range refers to the centre of mass already.
        wavelength_m: A laser's wavelength; NaN for radio.
        frequency_hz: The radio frequency sent, if the message has it; else NaN.
        turnaround: The frequency that comes back from a transponder, over that.
        slant_tecu: The electrons between the sensor and the object, if measured; else NaN.
        slant_tecu_s: Their rate.
        pressure_pa: The weather at the sensor, NaN where it is not known.
        temperature_k: Likewise.
        humidity: Likewise; relative, from 0 to 1.
        quality: A `Quality`.
        track: Shared by the rows of one pass of one object over one sensor.
        source: The message that the row came from.
        line: Its line there, or 0.
    """

    object_ids: tuple[str, ...]
    sensors: tuple[Sensor, ...]
    sources: tuple[str, ...]
    tai_ns: Ints
    observable: Ints
    value: Floats
    sigma: Floats
    object: Ints
    sensor: Ints
    path: Ints
    transmitter: Ints
    tag: Ints
    interval_s: Floats
    time_sigma_s: Floats
    stellar: Bools
    atmosphere_removed: Bools
    centre_of_mass_removed: Bools
    wavelength_m: Floats
    frequency_hz: Floats
    turnaround: Floats
    slant_tecu: Floats
    slant_tecu_s: Floats
    pressure_pa: Floats
    temperature_k: Floats
    humidity: Floats
    quality: Ints
    track: Ints
    source: Ints
    line: Ints

    @classmethod
    def build(
        cls,
        *,
        object_ids: Sequence[str],
        sensors: Sequence[Sensor],
        sources: Sequence[str] = ("",),
        tai_ns: ArrayLike,
        observable: ArrayLike,
        sigma: ArrayLike,
        value: ArrayLike = 0.0,
        object: ArrayLike = 0,
        sensor: ArrayLike = 0,
        **optional: ArrayLike,
    ) -> Self:
        """Make a table, spreading scalars over the rows. ``value`` is (n,) or (n, 2)."""
        times = np.asarray(tai_ns, dtype=np.int64).reshape(-1)
        values = np.zeros((len(times), 2))
        given = np.asarray(value, dtype=np.float64)
        if given.ndim == 2:
            values[:] = given
        else:
            values[:, 0] = given

        def spread(column: ArrayLike, like: Any) -> Any:
            return np.broadcast_to(np.asarray(column, dtype=type(like)), times.shape).copy()

        return cls(
            object_ids=tuple(object_ids),
            sensors=tuple(sensors),
            sources=tuple(sources),
            tai_ns=times,
            value=values,
            observable=spread(observable, 0),
            sigma=spread(sigma, 0.0),
            object=spread(object, 0),
            sensor=spread(sensor, 0),
            **{
                name: spread(column, _DEFAULTS[name])
                for name, column in (_DEFAULTS | optional).items()
            },
        )

    def __len__(self) -> int:
        return len(self.tai_ns)

    @property
    def is_angle(self) -> Bools:
        """Which rows have two components."""
        return self.observable <= int(Observable.AZEL)

    @property
    def components(self) -> Bools:
        """Which entries of an (n, 2) array of values or residuals mean something."""
        return np.asarray(self.is_angle[:, None] | _FIRST_COLUMN)

    def take(self, rows: Ints | Bools | slice) -> Self:
        """Return some rows. The objects, sensors and sources keep their numbers."""
        if isinstance(rows, np.ndarray) and rows.dtype == np.bool_ and len(rows) == len(self):
            rows = rows.nonzero()[0]
        columns = {name: getattr(self, name)[rows] for name in _COLUMNS}
        names = {"object_ids": self.object_ids, "sensors": self.sensors, "sources": self.sources}
        return type(self)(**names, **columns)  # type: ignore[arg-type]

    def rows_by_object(self) -> dict[str, Ints]:
        """Return the rows of each object that has any, in time order."""
        order = np.lexsort((self.observable, self.sensor, self.tai_ns, self.object))
        objects, starts = np.unique(self.object[order], return_index=True)
        groups = np.split(order, starts[1:])
        return {self.object_ids[index]: rows for index, rows in zip(objects, groups, strict=False)}


_COLUMNS = ("tai_ns", "observable", "value", "sigma", "object", "sensor", *_DEFAULTS)


def concatenate(tables: Sequence[Measurements]) -> Measurements:
    """Join one or more tables that count in the same objects, sensors and sources."""
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(table, name) for table in tables]) for name in _COLUMNS
    }
    return dataclasses.replace(tables[0], **columns)

"""Which of a sensor's rows describes a measurement. To a fit, each row is a sensor of its own."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from orbfuse_ccsds import Problem
from orbfuse_fusion.arrays import Ints
from orbfuse_fusion.earth.time import parse_utc
from orbfuse_fusion.exchange.batches import Batch
from orbfuse_fusion.exchange.ledger import Ledger
from orbfuse_fusion.measurements.sensors import Sensor

_OF_EACH_RECORD = ("member", "object", "source", "line", "code", "tai_ns", "value")


def by_period(
    sensors: Sequence[Sensor], batches: Sequence[Batch], ledger: Ledger
) -> tuple[list[Sensor], list[Batch]]:
    """Return the sensors with their earlier rows after them, and the batches parted among those."""
    rows = [replace(sensor, earlier=()) if sensor.earlier else sensor for sensor in sensors]
    places = []
    for place, sensor in enumerate(sensors):
        places.append([*range(len(rows), len(rows) + len(sensor.earlier)), place])
        rows += sensor.earlier

    def valid(sensor: int, tai_ns: Ints) -> Ints:
        """Return the row that holds at each time, or -1."""
        dates = (rows[place].valid_from for place in places[sensor])
        starts = [parse_utc(date) if date else -(2**62) for date in dates]
        return np.array([-1, *places[sensor]])[np.searchsorted(starts, tai_ns, "right")]

    def parted(batch: Batch) -> Iterator[Batch]:
        sites = [site for site in (batch.sensor, batch.transmitter) if site >= 0]
        if not any(rows[site].valid_from for site in sites):
            yield batch
            return
        found = np.array([valid(site, batch.tai_ns) for site in sites]).T
        for pair in np.unique(found, axis=0).tolist():
            own = (found == pair).all(axis=1)
            if min(pair) < 0:
                ledger.leave_out(_too_early(sensors[sites[pair.index(-1)]]), int(own.sum()))
                continue
            records = {name: getattr(batch, name)[own] for name in _OF_EACH_RECORD}
            yield replace(batch, sensor=pair[0], transmitter=[*pair, -1][1], **records)

    return rows, [part for batch in batches for part in parted(batch)]


def _too_early(sensor: Sensor) -> Problem:
    first = (*sensor.earlier, sensor)[0].valid_from
    return Problem(
        reason="SENSOR_NOT_YET_VALID",
        cause=f"No row describes the sensor {sensor.id} before {first}",
        remedy="Add a row for it with an earlier valid_from, or with none",
        sensor_id=sensor.id,
    )

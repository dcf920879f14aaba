"""What a message says of the ionosphere along a link, and what has to be assumed instead."""

from collections.abc import Iterator

import numpy as np

from orbfuse_fusion.arrays import Ints
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.ionosphere import usual_tecu
from orbfuse_fusion.exchange.batches import Batch
from orbfuse_fusion.exchange.side_data import ELECTRONS, link_key
from orbfuse_fusion.measurements.ionosphere import DELAY_M_HZ2, is_mapped, sent_hz
from orbfuse_fusion.measurements.table import Measurements, Observable

# In a low orbit's pass, the delay changes by about as much as the zenith's in this time.
_PASS_S = 100.0
_SAMPLE_ROWS = 20


def describe_link(table: Measurements, batch: Batch, records: Ints) -> None:
    """Fill in the frequency and the slant content of some records' rows, where they are given."""
    metadata, indices = batch.segment.metadata, batch.parties.indices
    if len(indices) == 3 and metadata.turnaround_numerator and metadata.turnaround_denominator:
        table.turnaround[:] = metadata.turnaround_numerator / metadata.turnaround_denominator
    sent = f"TRANSMIT_FREQ_{indices[0]}"
    sends, measures = len(batch.records(sent)), len(batch.records(ELECTRONS))
    for member, rows in batch.by_member(records):
        segment, side_data, tai_ns = member.segment, member.side_data, table.tai_ns[rows]
        is_own = sends and len(segment.records.select(sent))
        if is_own and (uplink := side_data.uplink(segment, indices[0])):
            table.frequency_hz[rows] = uplink.at(tai_ns)
        if measures or side_data.has_electrons_apart:
            link = link_key(member.parties.receiver, member.parties.object)
            tecu, tecu_s = side_data.electrons(segment, link, tai_ns)
            # One record alone says nothing of a rate.
            tecu[np.isnan(tecu_s) & (table.observable[rows] == Observable.RANGE_RATE)] = np.nan
            table.slant_tecu[rows], table.slant_tecu_s[rows] = tecu, tecu_s


def ionosphere_doubts(table: Measurements, earth: Earth) -> Iterator[tuple[str, str, str]]:
    """Yield the reason, cause and remedy of each warning, for one sensor's ranges or rates."""
    sensor, hz = table.sensors[table.sensor[0]], sent_hz(table)
    if (np.isfinite(table.slant_tecu) & np.isnan(hz)).any():
        cause = (
            f"The STEC of {sensor.id} is not applied: the frequency is not known, or the "
            "ionosphere is said to be out already"
        )
        yield (
            "STEC_UNAPPLIED",
            cause,
            "Check frequency_hz and ionosphere_removed in the sensors file",
        )
    rows = np.flatnonzero(np.isfinite(hz) & np.isnan(table.slant_tecu))
    rows = rows[~is_mapped(sensor, table.tai_ns[rows], earth)]
    if not len(rows := rows[:: len(rows) // _SAMPLE_ROWS + 1]):
        return
    place = np.array([[sensor.latitude_rad], [sensor.longitude_rad]])
    tecu = usual_tecu(earth.space_weather, table.tai_ns[rows], *place)[:, 0]
    zenith_m = DELAY_M_HZ2 * tecu / hz[rows] ** 2
    scale = 1.0 if table.observable[0] == Observable.RANGE else _PASS_S
    if (2 * zenith_m > scale * table.sigma[rows]).any():
        cause = f"The ionosphere over {sensor.id} is taken from a climatology, good to about half"
        if earth.ionosphere:
            cause += ", where the maps do not reach"
        remedy = (
            "Give IONEX maps as ionosphere_file under [forces], or set ionosphere_removed = true "
            "in the sensors file if the site has taken it out"
        )
        yield "IONOSPHERE_ASSUMED", cause, remedy

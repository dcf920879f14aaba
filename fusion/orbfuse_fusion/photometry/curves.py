"""From tracking messages to normalised curves, one for each pass."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from orbfuse_ccsds import OrbfuseError, Problem, Tdm
from orbfuse_ccsds.messages.tdm import DATA_CODES
from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.estimation.priors import prior_trajectory
from orbfuse_fusion.exchange.batches import Batch, Sorter
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.exchange.ledger import Ledger
from orbfuse_fusion.exchange.side_data import correction
from orbfuse_fusion.measurements.sensors import Sensor
from orbfuse_fusion.measurements.table import SignalPath
from orbfuse_fusion.photometry.settings import LightCurveSettings
from orbfuse_fusion.photometry.tables import PARKED_BEAM
from orbfuse_fusion.photometry.view import STANDARD_RANGE_M, View, view_of

Kind = Literal["magnitude", "rcs", "snr"]
MAG_PER_DB = -0.25

_KINDS: dict[str, Kind] = {
    "MAG": "magnitude",
    "RCS": "rcs",
    **dict.fromkeys(("PC_N0", "PR_N0", "CARRIER_POWER"), "snr"),
}
_POSSIBLE = {"magnitude": (-20, 30), "rcs": (1e-12, 1e9), "snr": (-300, 300)}
_ROW = np.dtype([("tag_ns", np.int64), ("value", np.float64), ("piece", np.int64)])
_LOWEST_ELEVATION_RAD = np.radians(-2.0)


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Curve:
    """One pass of one object over one sensor, in order of time.

    Attributes:
        measured: Magnitudes, square metres or decibels, shape (n,).
        normalised: Magnitudes at 1,000 km and 90 degrees, dBsm, or decibels at 1,000 km.
        pieces: Rows that share a trend share a number: that of their parked beam.
    """

    object_id: str
    sensor_id: str
    kind: Kind
    tags_ns: Ints
    measured: Floats
    normalised: Floats
    pieces: Ints
    view: View

    @property
    def mag_per_unit(self) -> float:
        """What turns ``normalised`` into magnitudes."""
        return 1.0 if self.kind == "magnitude" else MAG_PER_DB


@dataclass(frozen=True, slots=True, order=True)
class _Series:
    object_id: str
    sensor: int
    transmitter: int
    keyword: str
    one_way: bool


def curves_of(
    tracking: Sequence[Tdm],
    sensors: Sequence[Sensor],
    catalogue: Catalogue,
    environment: Environment,
    settings: LightCurveSettings,
    ledger: Ledger,
) -> Iterator[Curve]:
    """Yield every curve. The ledger accounts for the records of brightness that are in none."""
    sorter = Sorter(sensors, catalogue, ledger, frozenset(_KINDS))
    for tdm in tracking:
        sorter.add(_only_brightness(tdm))
    parts = defaultdict(list)
    for batch in sorter.batches():
        for series, rows in _series_of(batch, list(sorter.object_ids), ledger):
            parts[series].append(rows)
    for series in sorted(parts):
        given = np.concatenate(parts[series])
        if missing := sorter.missing.get(series.object_id):
            remedy = missing.remedy.replace("--prior", "--orbit")
            ledger.leave_out(dataclasses.replace(missing, remedy=remedy), len(given))
            continue
        rows = given[np.unique(given["tag_ns"], return_index=True)[1]]
        cause = "Of values that share their object, sensor and time, only the first is used"
        ledger.leave_out(Problem(reason="DUPLICATE", cause=cause), len(given) - len(rows))
        pauses = np.flatnonzero(np.diff(rows["tag_ns"]) > settings.pass_gap_s * 1e9)
        for some in np.split(rows, pauses + 1):
            span = int(some["tag_ns"][0]), int(some["tag_ns"][-1])
            sender = sensors[series.transmitter] if series.transmitter >= 0 else None
            try:
                orbit = prior_trajectory(
                    catalogue.prior(series.object_id, span), environment, *span
                )
                site = sensors[series.sensor]
                view = view_of(orbit, some["tag_ns"], environment.earth, site, sender)
            except OrbfuseError as error:
                ledger.leave_out(error.problem, len(some))
                continue
            if (seen := _visible(view, series, ledger)).any():
                yield _curve(series, site.id, some[seen], view.take(seen), settings)


def _only_brightness(tdm: Tdm) -> Tdm:
    codes = [DATA_CODES[keyword] for keyword in _KINDS]
    segments = (
        dataclasses.replace(part, records=part.records.take(np.isin(part.records.code, codes)))
        for part in tdm.segments
    )
    return dataclasses.replace(tdm, segments=tuple(segments))


def _series_of(
    batch: Batch, object_ids: Sequence[str], ledger: Ledger
) -> Iterator[tuple[_Series, np.ndarray]]:
    one_way = batch.parties.path in (SignalPath.DOWNLINK, SignalPath.UPLINK)
    for keyword, kind in _KINDS.items():
        records = batch.records(keyword)
        for member, stretch in batch.by_member(records):
            metadata, own = member.segment.metadata, records[stretch]
            stated = {"magnitude": metadata.correction_mag, "rcs": metadata.correction_rcs_m2}
            if stated.get(kind) and metadata.corrections_applied is None:
                cause = "A correction of brightness is given, but not whether it is in the data"
                remedy = "It is not added; write CORRECTIONS_APPLIED = YES or NO"
                ledger.warn(Problem(reason="CORRECTION_AMBIGUOUS", cause=cause, remedy=remedy))
            rows = np.zeros(len(own), _ROW)
            rows["tag_ns"] = batch.tai_ns[own]
            rows["value"] = batch.value[own] + correction(member.segment, stated.get(kind))
            if (metadata.track_id or "").startswith(PARKED_BEAM):
                rows["piece"] = rows["tag_ns"].min()
            low, high = _POSSIBLE[kind]
            sound = (rows["value"] >= low) & (rows["value"] <= high)
            problem = Problem(
                reason="VALUE_UNPHYSICAL",
                cause=f"{keyword} lies outside {low:g} to {high:g}",
                remedy="Write square metres, not dBsm" if kind == "rcs" else "",
            )
            ledger.leave_out(problem, int((~sound).sum()))
            if sound.any():
                name = object_ids[member.object]
                yield _Series(name, batch.sensor, batch.transmitter, keyword, one_way), rows[sound]


def _visible(view: View, series: _Series, ledger: Ledger) -> Bools:
    """Return the rows above the horizon and, for magnitudes, in full sunlight."""
    up = view.elevation_rad > _LOWEST_ELEVATION_RAD
    cause = f"By its orbit, {series.object_id} is below the horizon"
    remedy = "Check the site's coordinates, the times, and that the orbit is of that day"
    ledger.leave_out(Problem(reason="BELOW_HORIZON", cause=cause, remedy=remedy), int((~up).sum()))
    dark = up & ~view.sunlit & (series.keyword == "MAG")
    cause = f"By its orbit, {series.object_id} is in the Earth's shadow or its fringe"
    ledger.leave_out(Problem(reason="IN_SHADOW", cause=cause), int(dark.sum()))
    return np.asarray(up & ~dark)


def _curve(
    series: _Series, sensor_id: str, rows: np.ndarray, view: View, settings: LightCurveSettings
) -> Curve:
    kind, values = _KINDS[series.keyword], rows["value"]
    if kind == "magnitude":
        normalised = values - view.dimming_mag(settings.extinction_mag) - view.phase_mag()
    elif kind == "rcs":
        normalised = 10 * np.log10(values)
    else:
        legs = [view.range_m] if series.one_way else [view.range_m, view.lit_range_m]
        normalised = values + 20 * np.log10(np.array(legs) / STANDARD_RANGE_M).sum(axis=0)
    return Curve(
        object_id=series.object_id,
        sensor_id=sensor_id,
        kind=kind,
        tags_ns=rows["tag_ns"],
        measured=values,
        normalised=normalised,
        pieces=rows["piece"],
        view=view,
    )

"""Each sensor's stage, from the chain of trust (Kelecy et al., figure 1).

Trust starts at the reference ephemerides. A sensor that tracks one is calibrated by it, and is
trusted once it has stayed consistent. An object that trusted sensors hold well then serves the
next sensors. Each link rests only on earlier ones, so no sensor vouches for itself.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from orbfuse_fusion.arrays import Ints
from orbfuse_fusion.earth.time import DAY_NS, format_utc
from orbfuse_fusion.estimation.problem.calibration import EVER, Calibration, rows_by_sensor
from orbfuse_fusion.estimation.problem.noise import Component
from orbfuse_fusion.estimation.results import BiasEstimate, Residuals
from orbfuse_fusion.measurements.biases import BIASES, SITE_KINDS, amount
from orbfuse_fusion.measurements.observables import OBSERVABLES
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.measurements.table import Observable
from orbfuse_fusion.trust.assessment import Metrics, Requirement, SensorTrust, Stage
from orbfuse_fusion.trust.faults import Fault, found_faults, present_faults
from orbfuse_fusion.trust.metrics import measure, spans
from orbfuse_fusion.trust.passes import bias_gains, passes_of, typical_gain
from orbfuse_fusion.trust.settings import TrustSettings

Chain = tuple[tuple[str, str], ...]

_FEWEST_FOR_A_TREND = 4


class _Verdict(NamedTuple):
    stage: Stage
    reason: str
    chain: Chain
    requirements: list[Requirement]


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class _Record:
    """One sensor's evidence. Its rows are those that have residuals, in time order."""

    id: str
    rows: Ints
    biases: Mapping[BiasKind, BiasEstimate]
    faults: tuple[Fault, ...]


def assess(
    residuals: Residuals,
    biases: Mapping[str, Mapping[BiasKind, BiasEstimate]],
    settings: TrustSettings,
    *,
    references: Collection[str],
    troubled: Collection[str],
    calibration: Calibration,
) -> dict[str, SensorTrust]:
    """Judge every sensor that has a measurement.

    Args:
        references: The objects that have a reference ephemeris.
        troubled: Those whose own orbits are in doubt, which count neither for nor against a sensor.
        calibration: What the estimator found. Only its group can be links of the chain.
    """
    table, records = residuals.measurements, []
    is_sound = np.array([name not in troubled for name in table.object_ids], dtype=np.bool_)
    for name, rows in rows_by_sensor(table).items():
        rows, own = rows[np.isfinite(residuals.after[rows, 0])], biases.get(name, {})
        faults: tuple[Fault, ...] = ()
        if len(rows):
            found = found_faults(name, calibration, int(table.tai_ns[rows[-1]]))
            sound = rows[is_sound[table.object[rows]]]
            faults = (*found, *present_faults(residuals, sound, own, references, settings))
        records.append(_Record(id=name, rows=rows, biases=own, faults=faults))
    verdicts = _Ladder(residuals, records, settings, {*calibration.group} - {*troubled}).climb(
        references
    )
    return {r.id: _describe(residuals, r, verdicts[r.id], calibration) for r in records}


class _Ladder:
    """Hands trust on from objects to sensors and back, until it reaches no further."""

    def __init__(
        self,
        residuals: Residuals,
        records: list[_Record],
        settings: TrustSettings,
        group: Collection[str],
    ) -> None:
        self._residuals, self._table = residuals, residuals.measurements
        self._records, self._settings = records, settings
        joint = np.array([name in group for name in self._table.object_ids], dtype=np.bool_)
        sigmas_m = np.nan if residuals.orbit_sigma_m is None else residuals.orbit_sigma_m
        self._usable = (
            residuals.used & joint[self._table.object] & (sigmas_m <= settings.reference_sigma_m)
        )

    def climb(self, references: Collection[str]) -> dict[str, _Verdict]:
        """Return each sensor's stage, the reason, its chain, and what the next stage asks."""
        anchors: dict[int, Chain] = {
            index: (("object", name),)
            for index, name in enumerate(self._table.object_ids)
            if name in references
        }
        verdicts: dict[str, _Verdict] = {}
        waiting = self._records
        while True:
            verdicts |= {record.id: self._judge(record, anchors) for record in waiting}
            risen = [record for record in waiting if verdicts[record.id].stage == "trusted"]
            if not risen:
                return verdicts
            waiting = [record for record in waiting if record not in risen]
            for record in risen:
                for index in self._held_objects(record):
                    link = ("object", self._table.object_ids[index])
                    anchors.setdefault(index, (*verdicts[record.id].chain, link))

    def _held_objects(self, record: _Record) -> Iterator[int]:
        rows = record.rows[self._usable[record.rows]]
        for index in np.unique(self._table.object[rows]).tolist():
            own = rows[self._table.object[rows] == index]
            # One pass leaves an orbit loose, however many points it has.
            if (
                len(own) >= self._settings.least_measurements
                and len(passes_of(self._table, own)) > 1
            ):
                yield index

    def _judge(self, record: _Record, anchors: Mapping[int, Chain]) -> _Verdict:
        table, settings, rows = self._table, self._settings, record.rows
        anchored = rows[self._usable[rows] & np.isin(table.object[rows], list(anchors))]
        passes = passes_of(table, anchored)
        wanted = [
            Requirement.at_least(
                "reference_measurements", len(anchored), settings.least_measurements
            ),
            Requirement.at_least("reference_passes", len(passes), settings.least_passes),
        ]
        converged = dict(self._convergence(record, anchored)) if len(anchored) else {}
        wanted += converged.values()

        def unverified(reason: str, chain: Chain = ()) -> _Verdict:
            return _Verdict("unverified", reason, chain, wanted)

        if len(rows) < settings.least_measurements:
            return unverified(f"It has {len(rows)} measurements, too few to judge")
        chain: Chain = ()
        if wanted[0].met:
            objects, counts = np.unique(table.object[anchored], return_counts=True)
            ranked = zip(counts.tolist(), objects.tolist(), strict=True)
            nearest = min((len(anchors[index]), -count, anchors[index]) for count, index in ranked)
            chain = (*nearest[2], ("sensor", record.id))
        last = int(table.tai_ns[rows[-1]])
        since = max((fault.tai_ns for fault in record.faults), default=EVER)
        recent = [
            f.text for f in record.faults if last - f.tai_ns < settings.recovery_hours * 3600e9
        ]
        if recent:
            calm = ("fault_free_hours", max(last - since, 0) / 3600e9, settings.recovery_hours)
            return _Verdict("suspect", ". ".join(recent), chain, [Requirement.at_least(*calm)])
        if not anchors:
            return unverified("There is no reference ephemeris to calibrate it against")
        if not chain:
            reason = f"It has {len(anchored)} measurements of references; calibration needs"
            return unverified(f"{reason} {settings.least_measurements}")
        if not wanted[1].met:
            reason = f"It has {len(passes)} of the {settings.least_passes} passes of references"
            return unverified(f"{reason} that calibration needs", chain)
        for kind, requirement in converged.items():
            if not requirement.met:
                sigma = amount(kind, record.biases[kind].sigma)
                return unverified(f"Its {BIASES[kind].name} is still uncertain by {sigma}", chain)
        starts = [int(table.tai_ns[own[0]]) for own in passes if table.tai_ns[own[0]] >= since]
        return self._consistency(starts, chain)

    def _convergence(
        self, record: _Record, anchored: Ints
    ) -> Iterator[tuple[BiasKind, Requirement]]:
        """Yield the sigma at which each bias moves a measurement by less than the noise."""
        share = self._settings.calibrated_noise_share
        for kind, bias in record.biases.items():
            if gain := typical_gain(self._residuals, anchored, kind):
                _, stem, unit, size, _ = BIASES[kind]
                met = bool(bias.sigma * gain <= 1.001 * share)
                sigmas = bias.sigma / size, share / gain / size
                yield kind, Requirement(f"{stem}_sigma_{unit}", *sigmas, met)

    def _consistency(self, starts: list[int], chain: Chain) -> _Verdict:
        """Judge a calibrated sensor by when its passes of references began since its last fault."""
        needed_hours = self._settings.trusted_after_hours
        # No one gap between passes can make up the time alone.
        hours = np.minimum(np.diff(starts) / 3600e9, max(needed_hours, 1e-9) / 2).sum()
        wanted = [
            Requirement.at_least("consistent_passes", len(starts), self._settings.least_passes),
            Requirement.at_least("consistent_hours", float(hours), needed_hours),
        ]
        spanned = (starts[-1] - starts[0]) / 3600e9 if starts else 0.0
        seen = f"{len(starts)} passes in {spanned:.1f} h"
        reason = f"Calibrated against {chain[-2][1]}, and consistent on {seen}"
        if all(one.met for one in wanted):
            return _Verdict("trusted", reason, chain, [])
        reason += f"; trust needs them spread over {needed_hours:g} h"
        return _Verdict("calibrated", reason, chain, wanted)


def _describe(
    residuals: Residuals, record: _Record, verdict: _Verdict, calibration: Calibration
) -> SensorTrust:
    table = residuals.measurements
    rows_of = {
        Observable(observable): record.rows[table.observable[record.rows] == observable]
        for observable in np.unique(table.observable[record.rows])
    }
    metrics = {observable: measure(residuals, rows) for observable, rows in rows_of.items()}
    history = {
        observable: tuple(measure(residuals, span) for span in spans(table.tai_ns, rows))
        for observable, rows in rows_of.items()
    }
    flags = tuple(fault.text for fault in record.faults)
    details: dict[str, object] = {
        **_drifts(residuals, record, calibration),
        "requirements": [asdict(one) for one in verdict.requirements],
        "flags": list(flags),
        "chain": [name for _, name in verdict.chain],
        "metrics": {
            kind.name.lower(): metrics_json(kind, m) | _track_errors(record.id, kind, calibration)
            for kind, m in metrics.items()
        },
    }
    stage, reason, chain, _ = verdict
    return SensorTrust(
        stage=stage,
        reason=reason,
        chain=chain,
        metrics=metrics,
        history=history,
        flags=flags,
        details=details,
    )


def metrics_json(observable: Observable, metrics: Metrics) -> dict[str, object]:
    """Return the metrics that are known, each key with its unit."""
    unit, scale = OBSERVABLES[observable].unit, OBSERVABLES[observable].size
    sized = {
        "declared_noise": metrics.declared_noise,
        "measured_noise": metrics.measured_noise,
        "prefit_rms": metrics.rms_before,
        "postfit_rms": metrics.rms_after,
    }
    values: dict[str, object] = {
        "first": format_utc(metrics.first_tai_ns),
        "last": format_utc(metrics.last_tai_ns),
        "count": metrics.count,
        "rejected_share": metrics.rejected_share,
        **{f"{name}_{unit}": size / scale for name, size in sized.items() if size is not None},
        "innovation_rms": metrics.innovation_rms,
        "autocorrelation": metrics.autocorrelation,
        "consistency_failed_share": metrics.consistency_failed_share,
        "information_bits": metrics.information_bits,
    }
    return {key: value for key, value in values.items() if value is not None}


def _track_errors(
    sensor: str, observable: Observable, calibration: Calibration
) -> dict[str, float]:
    """Return the sigmas of the errors that are common to a track, as they were learned."""
    unit, size = OBSERVABLES[observable].unit, OBSERVABLES[observable].size
    for noise in calibration.noises:
        if noise.key == (sensor, observable):
            return {
                f"track_offset_sigma_{unit}": noise.levels[Component.OFFSET] / size,
                f"track_drift_sigma_{unit}": noise.levels[Component.DRIFT] / size,
                "track_timing_sigma_s": noise.levels[Component.TIME_OFFSET],
            }
    return {}


def _drifts(residuals: Residuals, record: _Record, calibration: Calibration) -> dict[str, float]:
    """Return each bias's trend since its last step, from what each pass makes of that bias."""
    table, found = residuals.measurements, {}
    used = record.rows[residuals.used[record.rows]]
    passes = passes_of(table, used)
    for kind in record.biases.keys() - {*SITE_KINDS} if passes else ():
        own = [calibration.biases[place] for place in calibration.places(record.id, kind)]
        since = max([EVER, *(bias.start_tai_ns for bias in own if bias.change == "step")])
        rows = np.concatenate(passes)
        gains, firsts = bias_gains(residuals, rows, kind), np.cumsum([0, *map(len, passes[:-1])])
        pulls = np.sum(gains * residuals.after[rows], axis=1) / table.sigma[rows]
        weights, pulls = (
            np.add.reduceat(values, firsts) for values in (np.sum(gains**2, axis=1), pulls)
        )
        times, keep = (
            table.tai_ns[rows[firsts]],
            (weights > 0) & (table.tai_ns[rows[firsts]] >= since),
        )
        if not own or keep.sum() < _FEWEST_FOR_A_TREND or not np.ptp(times[keep]):
            continue
        held = np.array([bias.value for bias in own])[
            np.searchsorted([b.start_tai_ns for b in own], times, "right") - 1
        ]
        days, values = (times - times[0])[keep] / DAY_NS, held[keep] + pulls[keep] / weights[keep]
        roots = np.sqrt(np.minimum(weights[keep], np.median(weights[keep])))
        (slope, _), covariance = np.polyfit(days, values, 1, w=roots, cov=True)
        _, stem, unit, size, _ = BIASES[kind]
        found[f"{stem}_drift_{unit}_day"] = slope / size
        found[f"{stem}_drift_sigma_{unit}_day"] = float(np.sqrt(covariance[0, 0])) / size
    return dict(sorted(found.items()))

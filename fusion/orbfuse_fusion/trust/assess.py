"""Each sensor's stage, from the chain of trust (Kelecy et al., figure 1).

Trust starts at the reference ephemerides. A sensor that tracks one is calibrated by it, and is
trusted once it has stayed consistent. An object that trusted sensors hold well then serves the
next sensors. Each link rests only on earlier ones, so no sensor vouches for itself.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from orbfuse_fusion.arrays import Ints
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.estimation.results import BiasEstimate, Residuals
from orbfuse_fusion.estimation.uskf.calibration import EVER, Calibration, rows_by_sensor
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.measurements.table import Observable
from orbfuse_fusion.trust.assessment import Metrics, SensorTrust, Stage
from orbfuse_fusion.trust.faults import Fault, present_faults, treated_faults
from orbfuse_fusion.trust.metrics import measure, spans
from orbfuse_fusion.trust.settings import TrustSettings
from orbfuse_fusion.trust.signature import Signature
from orbfuse_fusion.trust.wording import BIAS_KEYS, BIAS_NAMES, OBSERVABLE_UNITS, amount

Chain = tuple[tuple[str, str], ...]
_Verdict = tuple[Stage, str, Chain]

_NO_CALIBRATION = Calibration(biases=(), covariance=np.zeros((0, 0)))
# One short track leaves an orbit loose, however many points it has.
_SHORTEST_HOLD_NS = 1800 * 10**9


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
    references: Collection[str] = (),
    calibration: Calibration = _NO_CALIBRATION,
) -> dict[str, SensorTrust]:
    """Judge every sensor that has a measurement.

    Args:
        references: The objects that have a reference ephemeris.
        calibration: What a filter found, if one ran. Only its group can be links of the chain.
    """
    table, records = residuals.measurements, []
    for name, rows in rows_by_sensor(table).items():
        rows, own = rows[np.isfinite(residuals.after[rows, 0])], biases.get(name, {})
        faults: tuple[Fault, ...] = ()
        if len(rows):
            treated = treated_faults(name, calibration, int(table.tai_ns[rows[-1]]))
            undoubted = (
                rows[calibration.noise_ratios(table.take(rows)) == 1]
                if calibration.doubts
                else rows
            )
            faults = (*treated, *present_faults(residuals, undoubted, own, references, settings))
        records.append(_Record(id=name, rows=rows, biases=own, faults=faults))
    verdicts = _Ladder(residuals, records, settings, calibration.group).climb(references)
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
        joint = np.array([not group or name in group for name in self._table.object_ids], np.bool_)
        self._usable = residuals.used & joint[self._table.object]
        if residuals.orbit_sigma_m is not None:
            self._usable &= residuals.orbit_sigma_m <= settings.reference_sigma_m

    def climb(self, references: Collection[str]) -> dict[str, _Verdict]:
        """Return each sensor's stage, the reason, and its chain."""
        anchors: dict[int, Chain] = {
            index: (("object", name),)
            for index, name in enumerate(self._table.object_ids)
            if name in references
        }
        verdicts: dict[str, _Verdict] = {}
        waiting = self._records
        while True:
            verdicts |= {record.id: self._judge(record, anchors) for record in waiting}
            risen = [record for record in waiting if verdicts[record.id][0] == "trusted"]
            if not risen:
                return verdicts
            waiting = [record for record in waiting if record not in risen]
            for record in risen:
                for index in self._held_objects(record):
                    link = ("object", self._table.object_ids[index])
                    anchors.setdefault(index, (*verdicts[record.id][2], link))

    def _held_objects(self, record: _Record) -> Iterator[int]:
        rows = record.rows[self._usable[record.rows]]
        for index in np.unique(self._table.object[rows]).tolist():
            times = self._table.tai_ns[rows[self._table.object[rows] == index]]
            if (
                len(times) >= self._settings.least_measurements
                and np.ptp(times) >= _SHORTEST_HOLD_NS
            ):
                yield index

    def _judge(self, record: _Record, anchors: Mapping[int, Chain]) -> _Verdict:
        table, settings, rows = self._table, self._settings, record.rows
        if len(rows) < settings.least_measurements:
            return "unverified", f"It has {len(rows)} measurements, too few to judge", ()
        anchored = rows[self._usable[rows] & np.isin(table.object[rows], list(anchors))]
        chain: Chain = ()
        if len(anchored) >= settings.least_measurements:
            objects, counts = np.unique(table.object[anchored], return_counts=True)
            ranked = zip(counts.tolist(), objects.tolist(), strict=True)
            nearest = min((len(anchors[index]), -count, anchors[index]) for count, index in ranked)
            chain = (*nearest[2], ("sensor", record.id))
        last = int(table.tai_ns[rows[-1]])
        recent = [
            f.text for f in record.faults if last - f.tai_ns < settings.recovery_hours * 3600e9
        ]
        if recent:
            return "suspect", ". ".join(recent), chain
        if not anchors:
            return "unverified", "There is no reference ephemeris to calibrate it against", ()
        if not chain:
            reason = f"It has {len(anchored)} measurements of references; calibration needs"
            return "unverified", f"{reason} {settings.least_measurements}", ()
        for kind, bias in record.biases.items():
            signature = Signature.of(self._residuals, rows, kind)
            if signature and bias.sigma * signature.gain > 1.001 * settings.calibrated_noise_share:
                reason = f"Its {BIAS_NAMES[kind]} is still uncertain by {amount(kind, bias.sigma)}"
                return "unverified", reason, chain
        since = max(int(table.tai_ns[anchored[0]]), *(f.tai_ns for f in record.faults), EVER)
        hours = (last - since) / 3600e9
        reason = f"Calibrated against {chain[-2][1]}, and consistent for {hours:.1f} h"
        if hours >= settings.trusted_after_hours:
            return "trusted", reason, chain
        return "calibrated", f"{reason} of the {settings.trusted_after_hours:g} h needed", chain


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
    flags = (*_promotions(record.id, calibration), *(fault.text for fault in record.faults))
    details: dict[str, object] = {
        **_drifts(residuals, record, calibration),
        "flags": list(flags),
        "chain": [name for _, name in verdict[2]],
        "metrics": {kind.name.lower(): metrics_json(kind, m) for kind, m in metrics.items()},
    }
    stage, reason, chain = verdict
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
    unit, scale = OBSERVABLE_UNITS[observable]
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


def _promotions(sensor: str, calibration: Calibration) -> Iterator[str]:
    for bias, sigma in zip(calibration.biases, calibration.sigmas.tolist(), strict=True):
        if bias.sensor == sensor and bias.promoted:
            found = f"{amount(bias.kind, bias.value)} ± {amount(bias.kind, float(f'{sigma:.2g}'))}"
            how = "drifts, so it is followed" if bias.drift else "is now estimated"
            yield f"Its {BIAS_NAMES[bias.kind]} showed in the residuals and {how}: {found}"


def _drifts(residuals: Residuals, record: _Record, calibration: Calibration) -> dict[str, float]:
    """Return each bias's trend since its last step: that of its estimate plus the residuals'."""
    table, found = residuals.measurements, {}
    own = sorted((b for b in calibration.biases if b.sensor == record.id), key=lambda b: b.key)
    latest = {bias.kind: bias for bias in own}
    for kind in record.biases:
        bias, rows = latest.get(kind), record.rows[residuals.used[record.rows]]
        rows = rows[table.tai_ns[rows] >= (bias.start_tai_ns if bias else EVER)]
        if (signature := Signature.of(residuals, rows, kind)) is None:
            continue
        course = np.zeros(len(signature.rows))
        if bias and bias.course:
            course = np.interp(signature.tai_ns, *np.array(bias.course).T)
        if slope := signature.slope(course):
            stem, unit, scale = BIAS_KEYS[kind]
            found[f"{stem}_drift_{unit}_day"] = slope[0] / scale
            found[f"{stem}_drift_sigma_{unit}_day"] = slope[1] / scale
    return found

"""What speaks against a sensor."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import bdtrc, chdtrc

from orbfuse_fusion.arrays import Ints
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.estimation.results import BiasEstimate, Residuals
from orbfuse_fusion.estimation.uskf.calibration import Calibration
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.measurements.table import Observable
from orbfuse_fusion.trust.metrics import of_objects, robust_sigma, weighted, without_culprit
from orbfuse_fusion.trust.settings import TrustSettings
from orbfuse_fusion.trust.signature import Signature
from orbfuse_fusion.trust.wording import BIAS_NAMES, OBSERVABLE_NAMES, amount

# A threshold counts as crossed only where a healthy sensor would cross it this seldom.
_BY_CHANCE = 1e-4
_HEALTHY_REJECTED_SHARE = 0.05
# An offset under this share of the noise does no harm, however many measurements prove it.
_HARMLESS_NOISE_SHARE = 0.5


@dataclass(frozen=True, slots=True)
class Fault:
    """A sentence on what was wrong with a sensor, and the last time tag at which it was."""

    text: str
    tai_ns: int


def treated_faults(sensor: str, calibration: Calibration, last_tai_ns: int) -> Iterator[Fault]:
    """Yield the steps and the spells of noise that the filter has found and dealt with."""
    own = sorted((b for b in calibration.biases if b.sensor == sensor), key=lambda bias: bias.key)
    for old, new in pairwise(own):
        if old.kind == new.kind:
            text = (
                f"Its {BIAS_NAMES[new.kind]} stepped by {amount(new.kind, new.value - old.value)} "
                f"at {format_utc(new.start_tai_ns, 0)}, and is estimated afresh from then"
            )
            yield Fault(text, new.start_tai_ns)
    for doubt in calibration.doubts:
        if doubt.sensor == sensor:
            ended = doubt.last_tai_ns < last_tai_ns
            when = f"Until {format_utc(doubt.last_tai_ns, 0)} its" if ended else "Its"
            verb = "were" if ended else "are"
            fate = "left out" if doubt.excluded else "down-weighted"
            text = (
                f"{when} {OBSERVABLE_NAMES[doubt.observable]} {verb} off by {doubt.ratio:.3g} "
                f"times their declared noise, and {verb} {fate}"
            )
            yield Fault(text, min(doubt.last_tai_ns, last_tai_ns))


def present_faults(
    residuals: Residuals,
    rows: Ints,
    biases: Mapping[BiasKind, BiasEstimate],
    references: Collection[str],
    settings: TrustSettings,
) -> Iterator[Fault]:
    """Yield what is still wrong in one sensor's latest residuals; its rows are in time order."""
    table = residuals.measurements
    if not len(rows):
        return
    last = int(table.tai_ns[rows[-1]])
    first = np.searchsorted(table.tai_ns[rows], last - round(settings.recovery_hours * 3600e9))
    rows = rows[min(int(first), max(len(rows) - 3 * settings.least_measurements, 0)) :]
    rows = without_culprit(residuals, rows, references)
    # Other orbits can take up a sensor's fault. The references cannot, so they are asked first.
    for part in (of_objects(table, rows, references), rows):
        if len(part) >= settings.least_measurements:
            texts = _offset(residuals, part, biases, settings) or _scatter(
                residuals, part, biases, settings
            )
            yield from (Fault(text, last) for text in texts)
            if texts:
                return


def _offset(
    residuals: Residuals,
    rows: Ints,
    biases: Mapping[BiasKind, BiasEstimate],
    settings: TrustSettings,
) -> list[str]:
    """Return a sentence on the bias that best explains an offset, if there is one."""
    found = []
    for kind, bias in biases.items():
        if (signature := Signature.of(residuals, rows, kind)) is None:
            continue
        allowed = settings.suspect_bias_sigma * math.hypot(signature.error, bias.sigma)
        if abs(signature.offset) > max(allowed, _HARMLESS_NOISE_SHARE / signature.gain):
            size = float(f"{np.median(signature.pulls / signature.gains):.2g}")
            text = f"Its residuals show about {amount(kind, size)} more of {BIAS_NAMES[kind]}"
            found.append((float(np.median(signature.pulls**2)), text))
    return [max(found)[1]] if found else []


def _scatter(
    residuals: Residuals,
    rows: Ints,
    biases: Mapping[BiasKind, BiasEstimate],
    settings: TrustSettings,
) -> list[str]:
    """Return a sentence on each observable that is too noisy, or too often rejected."""
    table, texts = residuals.measurements, []
    for observable in map(Observable, np.unique(table.observable[rows])):
        own, name = rows[table.observable[rows] == observable], OBSERVABLE_NAMES[observable]
        if len(own) < settings.least_measurements:
            continue
        values, rejected = weighted(residuals, own), int(np.sum(~residuals.used[own]))
        ratio = robust_sigma(values) / _allowance(residuals, own, biases)
        chance = chdtrc(values.size, values.size * ratio**2)
        if ratio > settings.suspect_noise_ratio and chance < _BY_CHANCE:
            texts.append(
                f"Its {name} are off by {robust_sigma(values):.3g} times their declared noise"
            )
        elif (
            rejected > settings.suspect_rejected_share * len(own)
            and bdtrc(rejected - 1, len(own), _HEALTHY_REJECTED_SHARE) < _BY_CHANCE
        ):
            texts.append(f"{rejected} of {len(own)} of its latest {name} were rejected")
    return texts


def _allowance(residuals: Residuals, rows: Ints, biases: Mapping[BiasKind, BiasEstimate]) -> float:
    """Return the size of residuals, in sigmas of noise, that the biases' uncertainty excuses."""
    signatures = ((bias, Signature.of(residuals, rows, kind)) for kind, bias in biases.items())
    return math.sqrt(1 + sum((2 * bias.sigma * s.gain) ** 2 for bias, s in signatures if s))

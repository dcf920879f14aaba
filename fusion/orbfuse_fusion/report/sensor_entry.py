"""A sensor's entry of ``summary.json`` in the words and units of a page."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from orbfuse_fusion.jobs.summary import BIAS_KEYS, Json
from orbfuse_fusion.measurements.observables import OBSERVABLES
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.measurements.table import Observable
from orbfuse_fusion.report import units

# A suspect sensor that recovers goes to whichever stage its evidence then supports.
NEXT_STAGES = {"unverified": "calibrated", "calibrated": "trusted", "suspect": "recovered"}

_REQUIREMENTS = {
    "reference_measurements": "Measurements of references",
    "reference_passes": "Passes of references",
    "consistent_passes": "Passes of references since its last fault",
    "consistent_hours": "Hours over which those are spread",
    "fault_free_hours": "Hours of tracking since its last fault",
}
_SIGMA_KEYS = {f"{stem}_sigma_{unit}": kind for kind, (stem, unit, _) in BIAS_KEYS.items()}


@dataclass(frozen=True, slots=True)
class Bias:
    """One bias.

    Attributes:
        drift: Its trend a day, if that is known.
        size: Its absolute value, in the unit of its key.
        sigmas: The same, in its sigmas.
    """

    name: str
    text: str
    mode: str
    drift: str
    size: float
    sigmas: float


@dataclass(frozen=True, slots=True)
class Noise:
    """One observable: its sizes as text, its noise over the declared one, and its metrics."""

    name: str
    sizes: dict[str, str]
    ratio: float | None
    metrics: Json


def biases(entry: Json) -> Iterator[tuple[BiasKind, Bias]]:
    """Yield the biases that are in use."""
    for kind, (stem, unit, size) in BIAS_KEYS.items():
        value, mode = entry.get(f"{stem}_{unit}"), entry.get(f"{stem}_mode", "")
        if value is None or (not value and mode == "ignore"):
            continue
        sigma, (name, quantity) = entry[f"{stem}_sigma_{unit}"] or 0.0, units.BIASES[kind]
        text, drift = units.with_sigma(value * size, sigma * size, quantity), units.MISSING
        if (daily := entry.get(f"{stem}_drift_{unit}_day")) is not None:
            daily_sigma = entry[f"{stem}_drift_sigma_{unit}_day"] or 0.0
            drift = units.with_sigma(daily * size, daily_sigma * size, quantity)
            drift = drift if abs(daily) > 3 * daily_sigma else "none at 3σ"
        yield kind, Bias(name, text, mode, drift, abs(value), abs(value) / (sigma or 1e-30))


def noises(entry: Json) -> Iterator[Noise]:
    """Yield the figures of each observable."""
    stems = ("declared_noise", "measured_noise", "track_offset_sigma", "prefit_rms", "postfit_rms")
    for key, metrics in entry.get("metrics", {}).items():
        observable = Observable[key.upper()]
        name, quantity, _ = units.OBSERVABLES[observable]
        unit, size = OBSERVABLES[observable].unit, OBSERVABLES[observable].size
        values = {stem: metrics.get(f"{stem}_{unit}", math.nan) * size for stem in stems}
        sizes = {stem: units.amount(value, quantity) for stem, value in values.items()}
        ratio = values["measured_noise"] / values["declared_noise"]
        yield Noise(name, sizes, ratio if ratio >= 0 else None, metrics)


def requirements(entry: Json) -> Iterator[tuple[str, str, str, bool]]:
    """Yield each condition of the next stage: its words, figure and limit, and if it is met."""
    for one in entry.get("requirements", ()):
        has, needs = (math.nan if one[key] is None else one[key] for key in ("has", "needs"))
        if (kind := _SIGMA_KEYS.get(one["name"])) is not None:
            (name, quantity), size = units.BIASES[kind], BIAS_KEYS[kind][2]
            has, needs = (units.amount(value * size, quantity) for value in (has, needs))
            yield f"{name}: its 1σ", has, f"at most {needs}", one["met"]
        else:
            name = _REQUIREMENTS[one["name"]]
            yield name, f"{math.floor(10 * has) / 10:,g}", f"at least {needs:g}", one["met"]

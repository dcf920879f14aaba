"""The explanations that are tried when measurements and filter disagree."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from orbfuse_fusion.estimation.uskf.calibration import EVER, Bias, Calibration, Doubt
from orbfuse_fusion.estimation.uskf.forward import Treatment
from orbfuse_fusion.estimation.uskf.motion import Burn
from orbfuse_fusion.measurements.sensors import BiasKind


@dataclass(frozen=True, slots=True)
class Promotion:
    """A bias is estimated, from a prior at least this wide and with at least this drift."""

    sensor: str
    kind: BiasKind
    sigma: float
    drift: float = 0.0


@dataclass(frozen=True, slots=True)
class Step:
    """A bias takes a new, unknown value at a time tag."""

    sensor: str
    kind: BiasKind
    tai_ns: int
    sigma: float


@dataclass(frozen=True, slots=True)
class Noise:
    """A sensor is noisier than it claims. These replace earlier doubts of the same observables."""

    doubts: tuple[Doubt, ...]


@dataclass(frozen=True, slots=True)
class Blunder:
    """Rows that passed the gate only because it was wide."""

    rows: frozenset[int]


@dataclass(frozen=True, slots=True)
class Manoeuvre:
    """An object burns once within a span, or is pushed all along it."""

    burn: Burn
    lasting: bool = False


Remedy = Promotion | Step | Noise | Blunder | Manoeuvre


def treat(sensors: Calibration, remedies: Iterable[Remedy]) -> Treatment:
    """Return the assumptions that follow from the sensors' priors and some remedies."""
    burns, excluded = [], frozenset[int]()
    for remedy in remedies:
        match remedy:
            case Promotion():
                sensors = _promote(sensors, remedy)
            case Step():
                sensors = _reopen(sensors, remedy)
            case Noise(doubts):
                keys = {(doubt.sensor, doubt.observable) for doubt in doubts}
                others = (d for d in sensors.doubts if (d.sensor, d.observable) not in keys)
                sensors = replace(sensors, doubts=(*others, *doubts))
            case Blunder(rows):
                excluded |= rows
            case Manoeuvre(burn):
                burns.append(burn)
    return Treatment(sensors=sensors, burns=tuple(burns), excluded=excluded)


def bias_at(sensors: Calibration, sensor: str, kind: BiasKind, tai_ns: int) -> int:
    """Return the place of the bias that holds at a time tag."""
    return max(
        (bias.start_tai_ns, place)
        for place, bias in enumerate(sensors.biases)
        if (bias.sensor, bias.kind) == (sensor, kind) and bias.start_tai_ns <= tai_ns
    )[1]


def _promote(sensors: Calibration, promotion: Promotion) -> Calibration:
    place = bias_at(sensors, promotion.sensor, promotion.kind, EVER)
    biases, covariance = list(sensors.biases), sensors.covariance.copy()
    for other, bias in enumerate(biases):
        if (bias.sensor, bias.kind) == (promotion.sensor, promotion.kind):
            biases[other] = replace(bias, drift=max(bias.drift, promotion.drift))
    biases[place] = replace(biases[place], mode="estimate", promoted=True)
    covariance[place, place] = max(covariance[place, place], promotion.sigma**2)
    return replace(sensors, biases=tuple(biases), covariance=covariance)


def _reopen(sensors: Calibration, step: Step) -> Calibration:
    """Add a bias that is the one before it plus an unknown step."""
    place = bias_at(sensors, step.sensor, step.kind, step.tai_ns)
    old = sensors.biases[place]
    new = Bias(
        sensor=old.sensor,
        kind=old.kind,
        mode="estimate",
        value=old.value,
        start_tai_ns=step.tai_ns,
        drift=old.drift,
    )
    shared = sensors.covariance[place] * (old.mode != "ignore")
    variance = shared[place] + step.sigma**2
    covariance = np.block([[sensors.covariance, shared[:, None]], [shared, variance]])
    return replace(sensors, biases=(*sensors.biases, new), covariance=covariance)

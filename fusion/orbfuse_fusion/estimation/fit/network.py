"""A group of objects and the sensors that they share, fitted and diagnosed together.

Given the biases the objects are independent. Each leaves normal equations on the biases, and is
fitted in turn under what all the others say of them, so the cost is linear in their number.
"""

import copy
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from orbfuse_ccsds.errors import Problem
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.errors import PropagationError
from orbfuse_fusion.estimation.diagnosis import variance_components
from orbfuse_fusion.estimation.diagnosis.explanation import with_doubts
from orbfuse_fusion.estimation.diagnosis.hypotheses import Finding
from orbfuse_fusion.estimation.fit.orbit import OrbitFit
from orbfuse_fusion.estimation.numerical.equations import Noises
from orbfuse_fusion.estimation.numerical.smoother import Gaussian, System, root_of
from orbfuse_fusion.estimation.numerical.subject import Subject
from orbfuse_fusion.estimation.problem.calibration import Calibration
from orbfuse_fusion.estimation.problem.noise import declared_levels
from orbfuse_fusion.measurements.sensors import Sensor

# Levels start this many times higher than usual, so that nothing is blamed for what they explain.
_FIRST_LEVELS = 3.0
_LEARNING_STEPS = 4


def prior_of(calibration: Calibration) -> Gaussian:
    """Return a calibration's biases as offsets from its values."""
    return Gaussian(np.zeros(len(calibration.biases)), root_of(calibration.covariance))


class Network:
    """The fits of some objects under one calibration.

    Attributes:
        calibration: The biases before these objects' data, and the noise as learned so far.
        fits: By object id.
        failed: The objects that no orbit could be carried to, by id.
    """

    def __init__(self, calibration: Calibration, sensors: Sequence[Sensor]) -> None:
        self.calibration, self.sensors = calibration, {sensor.id: sensor for sensor in sensors}
        self.usual = {noise.key: noise for noise in calibration.noises}
        self.fits: dict[str, OrbitFit] = {}
        self.failed: dict[str, Problem] = {}

    @cached_property
    def prior(self) -> Gaussian:
        """The biases before any of the data."""
        return prior_of(self.calibration)

    @property
    def sound(self) -> list[OrbitFit]:
        """The fits that have a say in the sensors."""
        return [fit for fit in self.fits.values() if fit.settled]

    @property
    def noises(self) -> Noises:
        """By sensor and observable."""
        return {noise.key: noise for noise in self.calibration.noises}

    def normal(self, parts: Iterable[tuple[System, Ints]]) -> Floats:
        """Return the normal equations on all biases, from systems and their biases' places."""
        total = np.zeros((len(self.calibration.biases) + 1,) * 2)
        for system, places in parts:
            own = np.append(places, -1)
            total[np.ix_(own, own)] += system.normal
        return total

    def biases(self, but: Iterable[OrbitFit] = ()) -> tuple[Gaussian, float]:
        """Return the biases given the sound fits, and the log posterior of those fits."""
        gone = {id(fit) for fit in but}
        fits = [fit for fit in self.sound if id(fit) not in gone]
        found, cost = self.prior.given(self.normal((f.explanation.system, f.places) for f in fits))
        rest = sum(f.explanation.log_prior - f.explanation.system.volume / 2 for f in fits)
        return found, rest - cost / 2

    def log_prior_of(self, noises: Noises) -> float:
        """Return the log prior of the sensors' levels."""
        return sum(
            variance_components.log_prior(noises[key], usual) for key, usual in self.usual.items()
        )

    def start(self, subjects: Iterable[Subject], *, learning: bool) -> None:
        """Fit each object alone, under the biases' priors."""
        if learning:
            self.set_noises(
                {
                    key: replace(
                        noise, levels=tuple(noise.levels * _FIRST_LEVELS ** self._is_free(key))
                    )
                    for key, noise in self.noises.items()
                }
            )
        for subject in subjects:
            self.fits[subject.id] = fit = OrbitFit(subject, self.calibration)
            with self.guarded(fit):
                fit.start(self.prior.part(fit.places))

    def improve(self, *, thorough: bool, only: Container[str] | None = None) -> None:
        """Diagnose each object under what the others say of the biases, the references first."""
        for fit, biases in self.in_turn():
            if only is not None and fit.subject.id not in only:
                continue
            with self.guarded(fit):
                fit.improve(biases, thorough=thorough)

    def doubt(self) -> dict[str, tuple[Finding, ...]]:
        """Return each object's rival causes with their shares, and settle it on the likeliest."""
        doubted = {
            fit: with_doubts(replace(fit.explanation, biases=biases))
            for fit, biases in self.in_turn()
            if fit.settled
        }
        for fit, explanation in doubted.items():
            with self.guarded(fit):
                fit.adopt(explanation.likeliest())
        return {fit.subject.id: explanation.findings for fit, explanation in doubted.items()}

    def learn(self) -> None:
        """Learn the sensors' noise."""
        is_free = {key: self._is_free(key) for key in self.usual}
        for _ in range(_LEARNING_STEPS):
            fits = self.sound
            lenient = [variance_components.without_moderate_findings(f.explanation) for f in fits]
            pairs = list(
                zip((found.system for found in lenient), (fit.places for fit in fits), strict=True)
            )
            known = self.prior.given(self.normal(pairs))[0]
            solutions = zip(lenient, (known.part(fit.places) for fit in fits), strict=True)
            self.set_noises(
                variance_components.learned(self.noises, self.usual, is_free, solutions)
            )

    def set_noises(self, noises: Noises) -> None:
        """Take other levels, and keep every explanation."""
        self.calibration = replace(self.calibration, noises=tuple(noises.values()))
        for fit in self.fits.values():
            fit.calibration = self.calibration
            fit.explanation = replace(
                fit.explanation, model=replace(fit.explanation.model, noises=noises)
            )

    def under(self, calibration: Calibration) -> Self:
        """Return a copy with other biases, in which every fit stands as it does here."""
        other = copy.copy(self)
        other.__dict__.pop("prior", None)
        other.calibration, other.failed = calibration, dict(self.failed)
        other.fits = {name: fit.under(calibration, other.prior) for name, fit in self.fits.items()}
        return other

    def in_turn(self) -> Iterator[tuple[OrbitFit, Gaussian]]:
        """Yield each fit with its biases as the others then know them."""
        if len(self.fits) == 1:
            yield from [(fit, self.prior.part(fit.places)) for fit in self.fits.values()]
            return
        total = self.normal((fit.explanation.system, fit.places) for fit in self.sound)
        for fit in sorted(
            self.fits.values(), key=lambda fit: not len(fit.subject.reference.tai_ns)
        ):
            total -= self.normal([(fit.explanation.system, fit.places)] if fit.settled else [])
            yield fit, self.prior.given(total)[0].part(fit.places)
            total += self.normal([(fit.explanation.system, fit.places)] if fit.settled else [])

    def _is_free(self, key: variance_components.Key) -> Floats:
        return 1.0 * np.isnan(declared_levels(self.sensors[key[0]], key[1]))

    @contextmanager
    def guarded(self, fit: OrbitFit) -> Iterator[None]:
        """Let an object that breaks down cost only itself."""
        try:
            yield
        except (PropagationError, np.linalg.LinAlgError) as error:
            cause = "No orbit could be computed that reaches its measurements"
            problem = Problem(reason="ORBIT_DIVERGED", cause=cause)
            self.failed[fit.subject.id] = getattr(error, "problem", problem)
            fit.settled = False
            del self.fits[fit.subject.id]

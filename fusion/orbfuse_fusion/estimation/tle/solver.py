"""Robust Gauss-Newton iteration for the elements (Vellutini et al. 2019, section 3.1)."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orbfuse_fusion.arrays import Bools, Floats
from orbfuse_fusion.estimation.tle.bounds import Bounds
from orbfuse_fusion.estimation.tle.evidence import Evidence, medians
from orbfuse_fusion.estimation.tle.nuisance import Marginal, Nuisance
from orbfuse_fusion.estimation.tle.parameters import (
    BSTAR,
    SIZE,
    semi_major_axis_m,
)
from orbfuse_fusion.estimation.tle.start import ElementPrior

_ITERATIONS = 30
# Full steps cross a curved valley fastest. Only after these must each step lower the cost.
_FREE_ITERATIONS = 8
_REWEIGHTED_ITERATIONS = 15
_SETTLED_SIGMAS = 0.1
# As shares of the semi-major axis: the longest step, and how far the partials stay good.
_LONGEST_STEP, _PARTIALS_REACH = 0.3, 3e-3
_ITERATIONS_ON_OLD_PARTIALS = 4
# A step this short is exact to well within a TLE's last digit, and needs no other after it.
_LINEAR_STEP = 2e-5
# A parameter is undetermined if the data leave this much of its prior sigma.
UNDETERMINED_SHARE = 0.85


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Solution:
    """A fit to some of the tracks.

    Attributes:
        covariance: Of the vector, shape (7, 7).
        prior_sigmas: The vector's sigmas without the data, as loosened for this fit.
        cost: Chi-square, with the prior's and the shared errors' parts.
        tracks: Which tracks were offered to the fit.
        used: Which rows are in it.
        misfits: For each track, the RMS residual in sigmas of noise and SGP4's error; or of the
            noise alone once the shared errors are taken out, if that is more.
        misfit: The same over all tracks.
        noise_factors: By equation, how much noisier than declared its sensor is.
        whole_sigmas: By equation, the noise and SGP4's error together.
        bias_effects: By equation, what the biases explain of its residual.
        biases: The change of each bias column from its declared value, in SI units.
        on_bounds: The elements that lie on a limit.
    """

    vector: Floats
    covariance: Floats
    prior_sigmas: Floats
    cost: float
    converged: bool
    iterations: int
    tracks: Bools
    used: Bools
    misfits: Floats
    misfit: float
    noise_factors: Floats
    whole_sigmas: Floats
    bias_effects: Floats
    biases: Floats
    bias_sigmas: Floats
    on_bounds: tuple[str, ...]

    @property
    def worst(self) -> float:
        """The misfit of the worst track; infinite if the iteration did not settle."""
        return float(self.misfits.max()) if self.converged else math.inf


@dataclass(frozen=True, slots=True, eq=False)
class _Linear:
    """The equations at one vector.

    Attributes:
        by_vector: The partials of the rows' positions, shape (n, 3, 7).
        columns: The equations' partials, then their residuals, shape (m, 8).
    """

    vector: Floats
    by_vector: Floats
    columns: Floats
    design: sparse.csr_array
    sgp4_sigmas: Floats
    rough_sigmas: Floats


@dataclass(frozen=True, slots=True, eq=False)
class _Step:
    """The solution of the linear equations under one set of weights."""

    marginal: Marginal
    vector: Floats
    covariance: Floats
    prior_sigmas: Floats
    shared_by_column: Floats
    shared: Floats
    left: Floats
    sigmas_moved: float
    cost: float
    on_bounds: tuple[str, ...]


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Solver:
    """Everything that stays the same from one fit of an object to the next."""

    evidence: Evidence
    nuisance: Nuisance
    prior: ElementPrior
    bounds: Bounds
    outlier_sigmas: float
    # Fits to several choices of tracks often start from one vector.
    _last_start: dict[bytes, _Linear] = dataclasses.field(default_factory=dict, init=False)

    def solve(self, vector: Floats, tracks: Bools) -> Solution | None:
        """Fit some tracks from a starting vector. ``None`` means that SGP4 fails there."""
        evidence, model = self.evidence, self.evidence.model
        offered, vector = tracks[evidence.row_track], self.bounds.clip(vector)
        states = model.states(vector)
        if not np.isfinite(states[offered]).all():
            return None
        trust, noise = offered.astype(np.float64), np.ones(len(evidence.row))
        travelled, iterations, settled = math.inf, 0, False
        while not settled and iterations < _ITERATIONS:
            iterations += 1
            if travelled > _PARTIALS_REACH or iterations > _ITERATIONS_ON_OLD_PARTIALS:
                linearise = self._linearise if iterations > 1 else self._linearise_start
                linear, travelled = linearise(vector, states), 0.0
                marginal = self._marginal(linear, trust, noise)
            else:
                residuals = _finite(evidence.residuals(states))
                columns = np.column_stack([linear.columns[:, :SIZE], residuals])
                linear = dataclasses.replace(linear, vector=vector, columns=columns)
            step, steady = self._step(linear, marginal), True
            for _ in range(6 if iterations <= _REWEIGHTED_ITERATIONS else 0):
                new_trust, new_noise = self._reweigh(linear, step, offered)
                changes = np.abs(new_trust - trust).max(), np.abs(new_noise / noise - 1).max()
                steady = bool(changes[0] <= 0.05 and changes[1] <= 0.1)
                if steady:
                    break
                trust, noise = new_trust, new_noise
                marginal = self._marginal(linear, trust, noise)
                step = self._step(linear, marginal)
            change = step.vector - vector
            length = np.abs((linear.by_vector @ change)[offered]).max() / semi_major_axis_m(vector)
            settled = steady and (step.sigmas_moved < _SETTLED_SIGMAS or length < _LINEAR_STEP)
            share = _LONGEST_STEP / max(length, _LONGEST_STEP)
            moved = self._advance(linear, step, share, offered, iterations > _FREE_ITERATIONS)
            if moved is None:
                # Where SGP4 is not smooth, the minimum may be a crease.
                settled = step.sigmas_moved < 3.0
                step = self._step(linear, marginal, stay=True)
                break
            vector, states = moved
            travelled += length
        return self._conclude(linear, step, tracks, trust, noise, settled, iterations)

    def _linearise_start(self, vector: Floats, states: Floats) -> _Linear:
        if (key := vector.tobytes()) not in self._last_start:
            self._last_start.clear()
            self._last_start[key] = self._linearise(vector, states)
        return self._last_start[key]

    def _linearise(self, vector: Floats, states: Floats) -> _Linear:
        partials = self.evidence.model.partials(vector)
        # SGP4 may fail at the times of tracks that are not in this fit.
        good = np.isfinite(states[:, 0])
        states = np.where(good[:, None], states, states[good.argmax()])
        residuals, by_state, by_bias = self.evidence.linearise(states)
        by_vector = np.einsum("mi,mij->mj", by_state, partials[self.evidence.row])
        columns = _finite(np.column_stack([by_vector, residuals]))
        shared = self.nuisance.linearise(states, by_state, by_bias)
        return _Linear(vector, partials[:, :3], columns, *shared)

    def _marginal(self, linear: _Linear, trust: Floats, noise: Floats) -> Marginal:
        evidence = self.evidence
        variances = (noise * evidence.sigma) ** 2 + self.nuisance.crowding * linear.rough_sigmas**2
        return Marginal(self.nuisance, linear.design, trust[evidence.row] / variances)

    def _step(self, linear: _Linear, marginal: Marginal, stay: bool = False) -> _Step:
        prior = self.prior
        shared, left, gram = marginal.split(linear.columns)
        # In the prior's whitened coordinates, where the normal matrix is well scaled.
        here = prior.whiten(linear.vector)
        normal = prior.root.T @ gram[:SIZE, :SIZE] @ prior.root
        right, there = prior.root.T @ gram[:SIZE, SIZE], here
        for _ in range(20):
            pull, previous = prior.weights(there), there
            root = _inverse_root(normal + np.diag(pull))
            there = here + root @ (root.T @ (right - pull * here))
            if np.abs(there - previous).max() < 0.01:
                break
        information = normal + np.diag(pull)
        covariance = (prior.root @ root) @ (prior.root @ root).T
        prior_sigmas = np.sqrt(prior.root**2 @ (1 / pull))
        blind = math.sqrt(covariance[BSTAR, BSTAR]) > UNDETERMINED_SHARE * prior_sigmas[BSTAR]
        vector, on_bounds = self.bounds.confine(
            linear.vector + prior.root @ (there - here),
            covariance,
            float(prior.vector[BSTAR]) if blind and abs(there[BSTAR]) < 1 else None,
        )
        vector = linear.vector if stay else vector
        mixture, moved = np.append(linear.vector - vector, 1.0), prior.whiten(vector) - here
        return _Step(
            marginal=marginal,
            vector=vector,
            covariance=covariance,
            prior_sigmas=prior_sigmas,
            shared_by_column=shared,
            shared=shared @ mixture,
            left=left @ mixture,
            sigmas_moved=math.sqrt(abs(moved @ information @ moved)),
            cost=float(mixture @ gram @ mixture) + prior.cost(vector),
            on_bounds=on_bounds,
        )

    def _reweigh(self, linear: _Linear, step: _Step, offered: Bools) -> tuple[Floats, Floats]:
        """Return each row's weight, from 0 to 1, and each equation's noise factor.

        A row is judged against its own track too, so no track loses more than half of its rows:
        whether a whole track belongs is a separate question.
        """
        evidence = self.evidence
        declared = np.hypot(evidence.sigma, linear.rough_sigmas)
        factors = evidence.noise_factors(step.left / declared, offered[evidence.row])
        noise = np.sqrt(np.maximum((factors * declared) ** 2 - linear.rough_sigmas**2, 0.0))
        distance = np.zeros(len(offered))
        np.maximum.at(distance, evidence.row, np.abs(step.left) / (factors * declared))
        typical = medians(distance, evidence.row_track, len(evidence.track_seconds))
        typical = typical[evidence.row_track]
        knee = np.maximum(self.outlier_sigmas, typical)
        trust = (knee / np.maximum(distance, knee)) ** 2
        trust[distance > np.maximum(self.outlier_sigmas, 4 * typical)] = 0.0
        return trust * offered, np.maximum(noise / evidence.sigma, 1.0)

    def _advance(
        self, linear: _Linear, step: _Step, share: float, offered: Bools, downhill: bool
    ) -> tuple[Floats, Floats] | None:
        """Return the vector and the states after a step, shortened until it is acceptable."""

        def cost(vector: Floats, residuals: Floats) -> float:
            _, _, gram = step.marginal.split(_finite(residuals)[:, None])
            return float(gram[0, 0]) + self.prior.cost(vector)

        ceiling = cost(linear.vector, linear.columns[:, SIZE]) if downhill else math.inf
        for _ in range(10):
            vector = self.bounds.clip(linear.vector + share * (step.vector - linear.vector))
            states = self.evidence.model.states(vector)
            if np.isfinite(states[offered]).all() and (
                not downhill or cost(vector, self.evidence.residuals(states)) < ceiling
            ):
                return vector, states
            share /= 2
        return None

    def _conclude(
        self,
        linear: _Linear,
        step: _Step,
        tracks: Bools,
        trust: Floats,
        noise: Floats,
        settled: bool,
        iterations: int,
    ) -> Solution:
        evidence, first = self.evidence, self.nuisance.first_bias
        used = trust[evidence.row] > 0
        white = np.hypot(noise * evidence.sigma, linear.rough_sigmas)
        whole = np.hypot(white, linear.sgp4_sigmas)
        is_bias = np.arange(len(step.shared)) >= first
        unexplained = step.left + linear.design @ (step.shared * ~is_bias)
        squares = used * np.array([(unexplained / whole) ** 2, (step.left / white) ** 2])
        counts = np.maximum(np.bincount(evidence.track, used), 1)
        by_track = np.array([np.bincount(evidence.track, part) / counts for part in squares])

        biases = self.nuisance.biases
        picks = np.eye(len(step.shared), len(biases.sigma), -first)
        coupling = step.shared_by_column[first:, :SIZE]
        variances = np.diag(step.marginal.solve(picks)[first:])
        variances = variances + np.vecdot(coupling @ step.covariance, coupling)
        return Solution(
            vector=step.vector,
            covariance=step.covariance,
            prior_sigmas=step.prior_sigmas,
            cost=step.cost,
            converged=bool(settled),
            iterations=iterations,
            tracks=tracks,
            used=trust > 0,
            misfits=np.sqrt(by_track.max(axis=0)),
            misfit=math.sqrt(by_track[:, tracks].mean(axis=1).max()),
            noise_factors=white / np.hypot(evidence.sigma, linear.rough_sigmas),
            whole_sigmas=whole,
            bias_effects=linear.design @ (step.shared * is_bias),
            biases=step.shared[first:] * biases.sigma,
            bias_sigmas=np.sqrt(np.abs(variances)) * biases.sigma,
            on_bounds=step.on_bounds,
        )


def _finite(values: Floats) -> Floats:
    """Put zero wherever SGP4 has failed."""
    return np.where(np.isfinite(values), values, 0.0)


def _inverse_root(information: Floats) -> Floats:
    """Return a square root of the inverse, which rounding cannot make indefinite."""
    scale = np.sqrt(np.diag(information))
    values, axes = np.linalg.eigh(information / np.outer(scale, scale))
    return np.asarray(axes / np.sqrt(np.maximum(values, 1e-14)) / scale[:, None])

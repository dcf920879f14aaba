"""One object's last linear model: about its solution, and sampled at the times of its ephemeris."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.earth.time import SECOND_NS
from orbfuse_fusion.errors import PropagationError
from orbfuse_fusion.estimation.diagnosis.explanation import NEGLIGIBLE, Explanation
from orbfuse_fusion.estimation.diagnosis.hypotheses import Finding
from orbfuse_fusion.estimation.fit.orbit import OrbitFit
from orbfuse_fusion.estimation.grid import evaluation_times
from orbfuse_fusion.estimation.numerical.arc import IMPULSE, TIMING, Arc
from orbfuse_fusion.estimation.numerical.linear_model import LinearModel
from orbfuse_fusion.estimation.numerical.smoother import System

# A burn is well placed if nearly all of it lies within so many samples. It is then one impulse,
# with this many times the variance that still covers its timing.
_PLACED_SAMPLES, _PLACED_SHARE, _IMPULSE_WEIGHT = 3, 0.95, 100.0
# Equations whose sigma a finding multiplies by this much count as left out, and are given that.
_LEFT_OUT, _NO_WEIGHT = 20.0, 1e12


@dataclass(frozen=True, slots=True, kw_only=True)
class Burn:
    """The single impulse that best stands for a finding."""

    finding: Finding
    tai_ns: int
    delta_v_rtn_m_s: tuple[float, ...]
    is_placed: bool

    @classmethod
    def of(cls, finding: Finding, explanation: Explanation) -> Self:
        """Find the centre of what the solution makes of a finding's variances."""
        assert finding.variances is not None and finding.chances is not None
        arc, scores = explanation.model.arc, explanation.posterior.shocks[0]
        drawn = finding.probability * finding.variances * np.vecmat(scores[arc.leg], arc.effects)
        best = int(np.convolve(finding.chances, np.ones(_PLACED_SAMPLES), "same").argmax())
        near = (
            np.abs(arc.tai_ns - arc.tai_ns[best]) <= (_PLACED_SAMPLES // 2) * arc.motion.sample_ns
        )
        delta_v, own, seconds = drawn[:, IMPULSE].sum(axis=0), drawn[near], arc.seconds[near, None]
        leads_s = (arc.tai_ns[near, None] - arc.tai_ns[best]) / 1e9 - seconds / 2
        moment = np.sum(own[:, IMPULSE] * leads_s + own[:, TIMING] * seconds / 12**0.5, axis=0)
        total = own[:, IMPULSE].sum(axis=0)
        lead_s = np.clip(
            moment @ total / max(total @ total, 1e-30),
            (leads_s - seconds / 2).min(),
            (leads_s + seconds / 2).max(),
        )
        tai_ns = (int(arc.tai_ns[best]) // SECOND_NS + round(lead_s)) * SECOND_NS
        is_placed = finding.probability * finding.chances[near].sum() > _PLACED_SHARE
        return cls(
            finding=finding,
            tai_ns=tai_ns,
            delta_v_rtn_m_s=tuple(delta_v.tolist()),
            is_placed=bool(is_placed and arc.tai_ns[0] < tai_ns < arc.tai_ns[-1]),
        )


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Final:
    """What the last solver is given of one object.

    Attributes:
        explanation: With all its rivals, as it was found on the samples before.
        system: With the noise of them all, which gives the covariances.
        likeliest: With that of the likeliest alone, which gives the states.
        grid: The times of its ephemeris, each impulse's twice.
        left_out: The equations that count for next to nothing.
    """

    fit: OrbitFit
    explanation: Explanation
    model: LinearModel
    variances: Floats
    system: System
    likeliest_variances: Floats
    likeliest: System
    grid: Ints
    burns: tuple[Burn, ...]
    left_out: Bools


def finalised(
    fit: OrbitFit, likeliest: Explanation, rivals: tuple[Finding, ...], *, unscented: bool
) -> Final:
    """Linearise about a solution: through the sigma points of its covariance, or at its mean."""
    posterior, size, grid = likeliest.posterior, fit.motion.size, fit.subject.grid
    doubted = replace(likeliest, findings=rivals, log_priors=(0.0,) * len(rivals))
    burns = tuple(Burn.of(finding, doubted) for finding in rivals if finding.cause == "impulse")
    placed = np.setdiff1d([b.tai_ns for b in burns if b.is_placed], grid[1:][np.diff(grid) == 0])
    placed = placed[placed > grid[0]].astype(np.int64)
    grid = np.sort(np.concatenate([grid[~np.isin(grid, placed)], placed, placed]))
    spreads = posterior.smoothed().covariances[:, :size, :size] if unscented else None
    try:
        fit.move(posterior.offsets, posterior.biases.mean, evaluation_times(grid), spreads)
    except PropagationError:
        # Near re-entry some sigma points come down before the estimate does.
        spreads = None
        fit.move(0 * posterior.offsets, posterior.biases.mean, evaluation_times(grid))
    model = fit.linear_model(None if spreads is None else (spreads, posterior.biases.covariance))

    arc, usual = model.arc, model.process_noise.variances(likeliest.levels)
    for burn in burns:
        if burn.tai_ns in placed and burn.finding.variances is not None:
            total = burn.finding.variances[:, IMPULSE].sum(axis=0)
            usual[np.searchsorted(arc.tai_ns, burn.tai_ns + 1), IMPULSE] += _IMPULSE_WEIGHT * total
    left_out, sure = _left_out(model, rivals)

    def noise(explanation: Explanation) -> tuple[Floats, System]:
        variances = usual + _resampled(explanation.added.variances, explanation.model.arc, arc)
        added = dict(explanation.added.covariances)
        for part in (sure, model.shared_offsets()):
            added |= {piece: added.get(piece, 0.0) + own for piece, own in part.items()}
        return variances, model.system(arc.noise(variances), model.whitened(added))

    wide = noise(doubted)
    narrow = wide if all(f.probability > 1 - NEGLIGIBLE for f in rivals) else noise(likeliest)
    return Final(
        fit=fit,
        explanation=doubted,
        model=model,
        variances=wide[0],
        system=wide[1],
        likeliest_variances=narrow[0],
        likeliest=narrow[1],
        grid=grid,
        burns=burns,
        left_out=left_out[model.equations.mask],
    )


def _left_out(model: LinearModel, findings: Sequence[Finding]) -> tuple[Bools, dict[int, Floats]]:
    """Return the equations that are left out, by piece, and noise that silences the sure ones."""
    usual, mask = model.usual_variances, model.equations.mask
    left_out, sure = np.zeros_like(mask), dict[int, Floats]()
    for finding in findings:
        for piece, covariance in finding.covariances.items() if finding.probability > 0.5 else ():
            least = {"rough": _LEFT_OUT**2, "foreign": -1.0}.get(finding.cause, 0.0)
            own = mask[piece] & (np.diag(covariance) > least * usual[piece])
            left_out[piece] |= own
            if finding.probability > 1 - NEGLIGIBLE:
                sure[piece] = sure.get(piece, 0.0) + np.diag(_NO_WEIGHT * own * usual[piece])
    return left_out, sure


def _resampled(variances: Floats, old: Arc, new: Arc) -> Floats:
    """Share out variances among finer samples, in proportion to their time."""
    found = new.no_variances()
    source = np.searchsorted(old.tai_ns, new.tai_ns)
    shares = np.divide(new.seconds, old.seconds[source], out=0 * new.seconds, where=new.seconds > 0)
    found[1:], found[0] = (variances[source] * shares[:, None])[1:], variances[0]
    return found

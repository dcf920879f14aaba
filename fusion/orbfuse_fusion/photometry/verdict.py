"""Stable or tumbling: what a curve allows one to say."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.photometry.curves import Curve
from orbfuse_fusion.photometry.period import (
    LEAST_CYCLES,
    LEAST_SAMPLES,
    Periodicity,
    find_period,
    trend_basis,
)
from orbfuse_fusion.photometry.settings import LightCurveSettings

_LEAST_STABLE_S = 60.0
# What a steady attitude may do to the trend, and more for each degree of a new aspect.
_STEADY_MAG, _STEADY_MAG_DEG = 0.3, 0.01
# A fainter ripple is more likely the mount's or the camera's than the object's.
_LEAST_WAVE_MAG = 0.01


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Verdict:
    """A curve's state, with the reason in words.

    Attributes:
        period_s: Only if it is established.
        candidates_s: Periods that the curve suggests and cannot establish.
        scatter_mag: About the trend, and about the wave if there is a period.
        fit: The best model, unless there were too few samples to look for one.
    """

    curve: Curve
    state: Literal["tumbling", "stable", "unknown"]
    reason: str
    trend_mag: Floats | None = None
    period_s: float | None = None
    candidates_s: tuple[float, ...] = ()
    scatter_mag: float | None = None
    fit: Periodicity | None = None


def judge(curve: Curve, settings: LightCurveSettings) -> Verdict:
    """Look for a period, and say what follows from finding one or none."""
    seconds, values = curve.view.seconds, curve.normalised * curve.mag_per_unit
    basis = trend_basis(seconds, curve.pieces)
    if len(values) < (needed := LEAST_SAMPLES + basis.shape[1]):
        reason = f"Too few samples: there are {len(values)}, and a period needs at least {needed}."
        return Verdict(curve=curve, state="unknown", reason=reason)
    fit = find_period(seconds, values, basis)
    trend = basis @ np.linalg.lstsq(basis, values)[0]
    scatter = float(np.sqrt(np.sum((values - trend) ** 2) / (len(values) - basis.shape[1])))
    plain = Verdict(
        curve=curve, state="unknown", reason="", trend_mag=trend, scatter_mag=scatter, fit=fit
    )
    significant = _is_significant(fit, settings.false_alarm)
    if significant and fit.enough_cycles:
        return _periodic(plain, fit, values)

    span_s, sight = seconds[-1], curve.view.to_site
    turned_deg = np.degrees(np.arccos(min(1, (sight @ sight[0]).min())))
    steady = scatter <= settings.stable_scatter_mag
    steady &= np.ptp(trend) <= _STEADY_MAG + _STEADY_MAG_DEG * turned_deg
    searched = f"between {1 / fit.grid.highest_hz:.3g} and {span_s / LEAST_CYCLES:.3g} s"
    if not steady and (candidates_s := _periods_of_halves(curve, values, settings.false_alarm)):
        reason = "Only a part of the curve repeats, so its period is given as a candidate."
        return replace(plain, state="tumbling", reason=reason, candidates_s=candidates_s)
    if significant and np.ptp(fit.wave) > settings.stable_scatter_mag:
        reason = (
            f"The curve is too short: its {span_s:.3g} s show too few cycles to tell a period "
            "from a fraction of one. Observe for at least three whole turns."
        )
        guess = (fit.period_s,) if fit.period_s * LEAST_CYCLES <= span_s else ()
        return replace(plain, reason=reason, candidates_s=guess)
    if curve.pieces.any():
        reason = f"No period {searched}, but parked beams hide any change slower than a crossing."
    elif not steady:
        reason = (
            f"The brightness varies, with no period {searched}. "
            "The curve may be too short, or sampled too slowly."
        )
    elif span_s < _LEAST_STABLE_S:
        reason = f"No period {searched}. The curve is too short to call stable: that takes 60 s."
    else:
        return replace(plain, state="stable", reason=f"Steady, with no period {searched}.")
    return replace(plain, reason=reason)


def _is_significant(fit: Periodicity, false_alarm: float) -> bool:
    return bool(fit.false_alarm <= false_alarm and fit.repeats and fit.wave.std() > _LEAST_WAVE_MAG)


def _periods_of_halves(curve: Curve, values: Floats, false_alarm: float) -> tuple[float, ...]:
    """Look in each half alone, since a new aspect can change a wave beyond recognition."""
    found = []
    for rows in np.array_split(np.arange(len(values)), 2):
        seconds = curve.view.seconds[rows]
        basis = trend_basis(seconds, curve.pieces[rows])
        if len(rows) >= 3 * LEAST_SAMPLES + basis.shape[1]:
            fit = find_period(seconds, values[rows], basis)
            if _is_significant(fit, false_alarm / 10) and fit.enough_cycles:
                found.append(fit.period_s)
    return tuple(found)


def _periodic(plain: Verdict, fit: Periodicity, values: Floats) -> Verdict:
    if fit.rivals_s:
        reason = (
            "It repeats, but the sampling cannot tell the candidates apart. Sample more densely."
        )
        candidates_s = (fit.period_s, *fit.rivals_s)
        return replace(plain, state="tumbling", reason=reason, candidates_s=candidates_s)
    cycles = plain.curve.view.seconds[-1] / fit.period_s
    reason = f"The curve repeats {cycles:.1f} times."
    if fit.grid.even and fit.period_s * fit.grid.highest_hz < 5:
        twin_s = 1 / (2 * fit.grid.highest_hz - 1 / fit.period_s)
        reason += f" The sampling is coarse and even: {twin_s:.4g} s or less could look the same."
    return replace(
        plain,
        state="tumbling",
        reason=reason,
        period_s=fit.period_s,
        trend_mag=fit.trend,
        scatter_mag=float(np.std(values - fit.trend - fit.wave)),
    )

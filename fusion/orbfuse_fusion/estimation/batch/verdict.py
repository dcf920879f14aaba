"""What to tell the user of a fit: whether to believe it, and what it left undetermined."""

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.estimation.batch.arc import DRAG, ELEMENTS, RADIATION, Arc
from orbfuse_fusion.estimation.batch.fit import Fit, Fitter
from orbfuse_fusion.estimation.inputs import Prior

_ELEMENT_NAMES = ("size", "eccentricity", "eccentricity", "plane", "plane", "phase")
# A parameter whose sigma the data leave above this share of the prior's rests on the prior.
_HELD = 0.7
_MOST_REJECTED, _MOST_REJECTED_TRACKS = 0.2, 0.1
_MOST_SCATTER, _MOST_COEFFICIENT_WIDENING = 10.0, 400.0
# Forces that a model lacks move an orbit less than this share of its size off a fit.
_MOST_REFERENCE_MISS = 2e-5


def contradiction(prior: Prior, arc: Arc, fit: Fit) -> str:
    """Say which parts of the prior had to be widened, or nothing."""
    parts = []
    if fit.widening[2]:
        offset = arc.chart.states(fit.parameters[ELEMENTS]) - arc.chart.origin
        source = "usual" if prior.covariance is None else "declared"
        parts.append(
            f"its orbit is {np.linalg.norm(offset[:3]) / 1e3:.4g} km and "
            f"{np.linalg.norm(offset[3:]):.3g} m/s off, beyond its {source} uncertainty"
        )
    for name, index, widening in zip(
        ("CrA/m", "CdA/m"), (RADIATION, DRAG), fit.widening, strict=False
    ):
        if widening:
            parts.append(f"{name} comes out at {fit.parameters[index]:.3g} m²/kg")
    return f"The data contradict the prior, which was widened: {'; '.join(parts)}" if parts else ""


def in_rejected_track(fit: Fit) -> Bools:
    """Return the points of the tracks, of three points or more, that were mostly left out."""
    counts = np.bincount(fit.data.track)
    is_rejected = (np.bincount(fit.data.track, fit.weights.used) <= counts / 2) & (counts >= 3)
    return np.asarray(is_rejected[fit.data.track])


def rejected_at_end(fit: Fit) -> Bools:
    """Return the run of outliers in which the angles, ranges, rates or reference end.

    A late burn looks like this, and may show in one observable long before another.
    """
    data, late = fit.data, np.zeros(len(fit.data), dtype=np.bool_)
    kinds = np.append(data.table.observable, np.full(len(data.reference.tai_ns), -1))
    taken = fit.weights.used & ~in_rejected_track(fit)
    halfway_ns = data.tai_ns.min() + np.ptp(data.tai_ns) // 2
    for kind in np.unique(kinds):
        last_ns = data.tai_ns[taken & (kinds == kind)].max(initial=halfway_ns)
        run = (kinds == kind) & (data.tai_ns > last_ns)
        late |= run & (run.sum() >= 2)
    return late


def doubt(fit: Fit) -> str:
    """Say why a fit that converged should not be believed, or nothing."""
    data, weights, rows = fit.data, fit.weights, len(fit.data.table)
    advice = "the object may have manoeuvred, or a track may belong to another"
    if (late := rejected_at_end(fit)).any():
        since = format_utc(data.tai_ns[late].min(), 0)
        return f"The measurements from {since} on do not fit the orbit: {advice}"
    if (share := 1 - weights.used.mean()) > _MOST_REJECTED:
        return f"{share:.0%} of the measurements do not fit one orbit: {advice}"
    lost = np.unique(data.track[in_rejected_track(fit)])
    if len(lost) > _MOST_REJECTED_TRACKS * (tracks := data.track.max() + 1):
        return f"{len(lost)} of the {tracks} tracks cannot be fitted with the others: {advice}"
    if rows and (scale := weights.scale[:rows].max()) > _MOST_SCATTER:
        sensor = data.table.sensors[data.table.sensor[weights.scale[:rows].argmax()]].id
        return (
            f"The residuals of {sensor} are {scale:.0f} times its declared noise: "
            f"it may have a bias, {advice}"
        )
    miss_m = reference_rms_m(fit)
    size_m = np.linalg.norm(fit.equations.path.states[0, :3])
    if miss_m > _MOST_REFERENCE_MISS * size_m and weights.scale[-1] > _MOST_SCATTER:
        return f"The orbit misses its reference by {miss_m:.0f} m RMS: it may have manoeuvred"
    if fit.widening[:2].max() > _MOST_COEFFICIENT_WIDENING:
        name = "CrA/m" if fit.widening[0] > fit.widening[1] else "CdA/m"
        return (
            f"The fit needs a {name} far from the prior's: the object is much lighter than "
            "stated, or it thrusts or leaks"
        )
    if fit.widening[2] and rows == len(data) and len(np.unique(data.table.track)) <= 2:
        return f"The tracks contradict the prior, and are too few to check each other: {advice}"
    return ""


def reference_rms_m(fit: Fit) -> float:
    """Return the RMS distance from the reference's positions, or zero if there are none."""
    misses = fit.data.reference.position_m - fit.equations.path.states[len(fit.data.table) :, :3]
    return float(np.linalg.norm(misses) / np.sqrt(max(len(misses), 1)))


def describe(fitter: Fitter, fit: Fit, covariance: Floats) -> dict[str, object]:
    """Return the force parameters and more for the summary, given their covariance."""
    arc, values, sigmas = fitter.arc, fit.parameters, np.sqrt(np.abs(np.diag(covariance)))
    prior = fitter.belief.covariance(values, fit.widening)
    details: dict[str, object] = {
        "iterations": fit.iterations,
        "prior_contradicted": bool(fit.widening.any()),
        "held": _held(arc, prior, fitter.covariance(fit)),
    }
    if arc.propagator.has_radiation_pressure:
        details["radiation_m2_kg"] = float(values[RADIATION])
        details["radiation_sigma_m2_kg"] = float(sigmas[RADIATION])
    if arc.propagator.has_drag:
        details["drag_m2_kg"] = float(values[DRAG])
        details["drag_sigma_m2_kg"] = float(sigmas[DRAG])
    if len(values[arc.empirical]):
        details["empirical_acceleration_m_s2"] = values[arc.empirical].tolist()
        details["empirical_acceleration_sigma_m_s2"] = sigmas[arc.empirical].tolist()
    if arc.manoeuvres:
        details["manoeuvre_corrections_m_s"] = values[arc.kicks].reshape(-1, 3).tolist()
    if count := len(fit.data.reference.tai_ns):
        details["reference_used"] = int(fit.weights.used[-count:].sum())
        details["reference_rms_m"] = reference_rms_m(fit)
    return details


def _held(arc: Arc, prior: Floats, posterior: Floats) -> list[str]:
    """Name the parameters that the data hardly determine, from covariances before and after."""
    names = dict(enumerate(f"orbit {name}" for name in _ELEMENT_NAMES))
    if arc.propagator.has_radiation_pressure:
        names[RADIATION] = "CrA/m"
    if arc.propagator.has_drag:
        names[DRAG] = "CdA/m"
    names |= dict.fromkeys(range(arc.size)[arc.empirical], "empirical acceleration")
    loose = [name for i, name in names.items() if posterior[i, i] > _HELD**2 * prior[i, i]]
    return list(dict.fromkeys(loose))

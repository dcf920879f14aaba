"""From visibilities and a prior orbit to directions."""

import dataclasses
import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from scipy.sparse.csgraph import connected_components

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.dynamics.trajectory import Trajectory
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.errors import EstimationError
from orbfuse_fusion.interferometry import music
from orbfuse_fusion.interferometry.epochs import LEAST_EPOCHS, groups, mean_phases, smooth_epochs
from orbfuse_fusion.interferometry.settings import InterferometrySettings
from orbfuse_fusion.interferometry.visibilities import Focus, Phasors, Visibilities
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD

# Why a direction is withheld, and what may help.
WITHHELD = {
    "misfit": (
        "no point inside the search fits the phases",
        "Check the orbit and the calibration, or raise search_arcsec",
    ),
    "ambiguous": (
        "the array leaves it ambiguous, or less certain than max_sigma_arcsec",
        "It takes short baselines in two directions to tell the fringes of long ones apart",
    ),
    "edge": ("it lies at the edge of the search or beyond", "Raise search_arcsec"),
    "weak": ("its sigma is over twice that of the others", ""),
}
_WORST_MISFIT = 4.0
_WIDEST_BEAM_RAD = math.radians(1)
# A w that lacks aberration is off by up to 21″. One that is off by far more followed a moving
# phase centre, which UVFITS cannot name.
_ABERRATION_RAD = 30 * ARCSECOND_RAD
_RANGE_MEASURED = 1 / 3


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Point:
    """The search in one group of epochs.

    Attributes:
        signal: The antennas' phases, refocused on the prior.
        steering: Their model, for offsets in units of ``reach``.
        reach: How far the search went: east and north in radians, and as a share of the range.
    """

    tai_ns: int
    signal: Floats
    steering: music.Steering
    reach: Floats
    peak: music.Peak

    @property
    def offset(self) -> Floats:
        """From the prior, in the units of ``reach``."""
        return self.peak.offset * self.reach

    @property
    def sigmas(self) -> Floats:
        """Of each part of the offset."""
        return np.asarray(np.sqrt(np.diag(self.peak.covariance)) * self.reach)

    @property
    def sigma_rad(self) -> float:
        """The long axis of the error ellipse on the sky."""
        variance = np.linalg.eigvalsh(self.peak.covariance[:2, :2])[-1]
        return math.sqrt(variance * self.reach[0] ** 2)

    @property
    def has_range(self) -> bool:
        """Whether the phases tell much more of the range than the search assumed."""
        return bool(self.sigmas[2] < _RANGE_MEASURED * self.reach[2])


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Astrometry:
    """The directions of one pass.

    Attributes:
        data: The antennas and baselines that were used.
        smooth: Which epochs were.
        directions: Of the points, as GCRF unit vectors, shape (n, 3).
        range_m: Of the points, shape (n,).
        withheld: How many more points there were, by key of `WITHHELD`.
        stages: The visibilities as recorded, then refocused on the prior and on the result.
    """

    data: Visibilities
    smooth: Bools
    points: list[Point]
    directions: Floats
    range_m: Floats
    withheld: Counter[str]
    stages: dict[str, Phasors]


def locate(
    data: Visibilities, orbit: Trajectory, earth: Earth, settings: InterferometrySettings
) -> Astrometry:
    """Refocus on an orbit, keep the smooth epochs, and search each group of them."""
    data = _usable(data)
    focus = Focus.on(orbit, data, data.tai_ns, earth)
    _check_view(data, focus, earth)
    data = dataclasses.replace(data, tracked_m=_tracked_m(data, settings))
    on_prior = data.refocused(focus.paths_m(np.zeros((len(data.tai_ns), 3))))
    smooth = smooth_epochs(on_prior, math.radians(settings.smooth_deg))
    sets = list(groups(data.tai_ns, smooth, settings.epochs_per_point))
    if not sets:
        raise EstimationError(
            "PHASE_NOT_SMOOTH",
            f"The phase is smooth in {smooth.sum()} of {len(smooth)} epochs: too few for a result",
            "Check the orbit; or set band_hz, exclude_antennas or smooth_deg in [interferometry]",
        )
    times = np.array([data.tai_ns[s[0]] + _mean_after_first(data.tai_ns[s]) for s in sets])
    middle = Focus.on(orbit, data, times, earth)
    found = [_point(data, on_prior, s, middle, at, settings) for at, s in enumerate(sets)]
    verdicts = _verdicts(found, settings)
    kept = np.array([not verdict for verdict in verdicts])
    withheld = Counter(filter(None, verdicts))
    if not kept.any():
        cause, remedy = WITHHELD[withheld.most_common(1)[0][0]]
        raise EstimationError("NO_DIRECTION", f"No direction is given, since {cause}", remedy)
    offsets = np.array([point.offset for point in found])
    curve = _curve(times[kept], offsets[kept], data.tai_ns)
    return Astrometry(
        data=data,
        smooth=smooth,
        points=[point for point, keep in zip(found, kept, strict=True) if keep],
        directions=middle.directions(offsets)[kept],
        range_m=(middle.range_m * (1 + offsets[:, 2]))[kept],
        withheld=withheld,
        stages={
            "recorded": data.values,
            "prior": on_prior,
            "refined": data.refocused(focus.paths_m(curve)),
        },
    )


def _usable(data: Visibilities) -> Visibilities:
    """Keep the baselines with data most of the time, in the largest set that hangs together."""
    present = np.isfinite(data.values).sum(axis=0)
    live = present > present.max(initial=0) / 2
    links = np.zeros((len(data.antennas),) * 2)
    links[tuple(data.pairs[live].T)] = 1
    labels = connected_components(links, directed=False)[1]
    live &= labels[data.pairs[:, 0]] == np.bincount(labels).argmax()
    used, pairs = np.unique(data.pairs[live], return_inverse=True)
    if len(used) < 3 or len(data.tai_ns) < LEAST_EPOCHS:
        raise EstimationError(
            "TOO_FEW_VISIBILITIES",
            f"There are data of {len(used)} antennas, on {live.sum()} baseline(s), in "
            f"{len(data.tai_ns)} epoch(s)",
            f"A direction needs three antennas that are not in a line, and {LEAST_EPOCHS} epochs",
        )
    return dataclasses.replace(
        data,
        antennas=tuple(data.antennas[index] for index in used),
        offsets_m=data.offsets_m[used],
        pairs=pairs.reshape(-1, 2),
        **{name: getattr(data, name)[:, live] for name in ("values", "tracked_m", "centre_m")},
    )


def _check_view(data: Visibilities, focus: Focus, earth: Earth) -> None:
    remedy = "Give the orbit of the object that was observed"
    if (np.vecdot(earth.to_gcrf("ITRF", data.tai_ns, data.site_m), focus.axes[:, 2]) < 0).all():
        cause = f"The object is below the horizon of {data.telescope} throughout"
        raise EstimationError("OBJECT_NOT_IN_VIEW", cause, remedy)
    off_m = np.where(data.tracked_m, data.tracked_m - data.across(focus.antennas_m[..., 2]), 0)
    off_rad = (np.abs(off_m) / np.maximum(data.lengths_m, 1)).max(axis=1)
    if off_rad[np.isfinite(data.values).any(axis=1)].min() > _WIDEST_BEAM_RAD:
        cause = f"{data.telescope} tracked {data.target}, never within a degree of the object"
        raise EstimationError("OBJECT_NOT_IN_VIEW", cause, remedy)


def _tracked_m(data: Visibilities, settings: InterferometrySettings) -> Floats:
    """Return the delay that the correlator took out, or refuse where the file says two things."""
    apart_m = np.abs(data.tracked_m - data.centre_m).max()
    matters = apart_m * data.wavenumber_rad_m.max() > math.pi / 2
    if not settings.tracked_delay and matters and apart_m < _ABERRATION_RAD * data.lengths_m.max():
        raise EstimationError(
            "DELAY_UNCLEAR",
            f"The file's w is up to {apart_m:.3g} m from the delay to its phase centre",
            'Say which the correlator took out: tracked_delay = "w" or "phase-centre" under '
            "[interferometry]",
        )
    return data.centre_m if settings.tracked_delay == "phase-centre" else data.tracked_m


def _mean_after_first(tai_ns: Ints) -> int:
    return round(float((tai_ns - tai_ns[0]).mean()))


def _point(
    data: Visibilities,
    on_prior: Phasors,
    epochs: Ints,
    focus: Focus,
    at: int,
    settings: InterferometrySettings,
) -> Point:
    tai_ns, wavenumber = data.tai_ns[epochs], float(data.wavenumber_rad_m[epochs].mean())
    reach = np.array([*[settings.search_arcsec * ARCSECOND_RAD] * 2, 0.0])
    reach[2] = settings.search_range_percent / 100
    prior_m = focus.paths_m(np.zeros((1, 3)), at)

    def steering(offsets: Floats) -> Floats:
        return wavenumber * (focus.paths_m(offsets * reach, at) - prior_m)

    phases, variances = mean_phases(tai_ns, on_prior[epochs])
    ends = data.pairs.ravel()
    noise = np.bincount(ends, variances.repeat(2)) / np.bincount(ends) / 2
    signal = music.signal_phases(data.pairs, phases)
    covariance = music.phase_covariance(data.offsets_m, wavenumber, noise, settings)
    return Point(
        tai_ns=int(tai_ns[0]) + _mean_after_first(tai_ns),
        signal=signal,
        steering=steering,
        reach=reach,
        peak=music.search(signal, steering, covariance),
    )


def _verdicts(points: list[Point], settings: InterferometrySettings) -> list[str]:
    """Return for each point why it is withheld, or nothing."""

    def verdict(point: Point) -> str:
        if point.peak.misfit > _WORST_MISFIT:
            return "misfit"
        if point.sigma_rad > settings.max_sigma_arcsec * ARCSECOND_RAD:
            return "ambiguous"
        return "edge" * bool((np.abs(point.offset) + 3 * point.sigmas > point.reach)[:2].any())

    judged = [(point.sigma_rad, verdict(point)) for point in points]
    usual_rad = np.median([sigma for sigma, why in judged if not why] or [0])
    return [why or "weak" * bool(sigma > 2 * usual_rad) for sigma, why in judged]


def _curve(tai_ns: Ints, offsets: Floats, wanted_tai_ns: Ints) -> Floats:
    """Return offsets at other times from a parabola through all the points."""
    known, wanted = ((times - tai_ns[0]) / 1e9 for times in (tai_ns, wanted_tai_ns))
    if len(known) == 1:
        return np.tile(offsets, (len(wanted), 1))
    degree = 1 if len(known) < 6 else 2
    return np.column_stack([Polynomial.fit(known, part, degree)(wanted) for part in offsets.T])

"""An echo's track across the sky, from how it lit the beams.

A line through the SNR-weighted beam centres is refined by matching the SNR profiles, which also
picks among grating lobes (Vellutini et al. 2019, section 2). Over its few seconds the object falls
freely between two directions, each at the distance that the split of the bistatic range gives.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from scipy.linalg import block_diag
from scipy.optimize import brentq
from scipy.special import log_ndtr

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2, EARTH_ROTATION_RAD_S
from orbfuse_fusion.errors import EstimationError
from orbfuse_fusion.planning.stations import Station
from orbfuse_fusion.radar.beams import Beams, Echo, azimuth_elevation
from orbfuse_fusion.radar.settings import DetectSettings

_DB = 10 / math.log(10)
# Samples are chosen by their predicted SNR, and this far above the threshold: chosen by their own,
# only those that noise had lifted would be left at the edges.
_MARGIN_DB = 2.0
_LEAST_SAMPLES = 16
_MOST_EPOCHS = 250
# The cross-section may wander by any of these sigmas, with this memory.
_FLUCTUATIONS_DB, _MEMORY_S = (0.1, 1.0, 4.0), 1.5
# Another lobe within this much chi-square leaves the track in doubt.
_RIVAL_COST = 14.0
# No pattern that scatters more describes the beams.
_MOST_SCATTER_DB = 4.0
_OUTLIER_SIGMAS = 4.5
# Without ranging, the path is looked for from so much over the baseline up to so much.
_PATHS_M = (50e3, 40e6)


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class SkyTrack:
    """Two directions that hold all that the beams tell. Their errors are nearly independent.

    Attributes:
        angles_rad: Azimuth and elevation as the receiver sees them, shape (2, 2).
        sigma_rad: Along the worst combination of the four.
        ranges_m: From the receiver at the two times.
        scatter_db: Of the SNR about the match, beyond thermal noise.
        places: The track among the beams at the echo's times, shape (n, 2).
        first_places: Likewise, the line through the weighted beam centres.
    """

    tai_ns: Ints
    angles_rad: Floats
    sigma_rad: float
    ranges_m: Floats
    scatter_db: float
    places: Floats
    first_places: Floats


@dataclass(frozen=True, slots=True, eq=False)
class _Match:
    """A fit: all unknowns, the covariance of the two places, and -2 log of the evidence."""

    values: Floats
    covariance: Floats
    expected_db: Floats
    cost: float


def receiver_range_m(path_m: Floats, directions: Floats, baseline_m: Floats) -> Floats:
    """Split a bistatic range: return the receiver's leg along unit vectors (n, 3).

    With b from the receiver to the transmitter, r = (path² - b²) / (2 (path - b·u)).
    """
    return np.asarray(
        (path_m**2 - baseline_m @ baseline_m) / (2 * (path_m - directions @ baseline_m))
    )


def reconstruct(
    echo: Echo,
    beams: Beams,
    station: Station,
    path_m: Callable[[Ints], Floats] | None,
    settings: DetectSettings,
) -> SkyTrack:
    """Return the track, or raise `EstimationError` if the beams do not fix one.

    Args:
        path_m: The whole path from transmitter to receiver at any times of the echo. Without
            ranging, it follows from the Doppler shift.
    """
    profiles = _Profiles(echo, beams, station, path_m, settings)
    start = profiles.first_guess()
    start, used, scatter_db = profiles.settle(start)
    # Every lobe lights the same beams. Only what they share tells the lobes apart.
    matches = [
        min(
            (profiles.match(start + shift, used, scatter_db, size) for size in _FLUCTUATIONS_DB),
            key=lambda match: match.cost,
        )
        for shift in _lobe_shifts(beams, start)
    ]
    best, *others = sorted(matches, key=lambda match: match.cost)
    if rivals := sum(other.cost < best.cost + _RIVAL_COST for other in others):
        raise _no_track(f"the tracks of {rivals + 1} grating lobes match about as well")
    ends = best.values[:4].reshape(2, 2)
    sigma_rad = (
        math.sqrt(np.linalg.eigvalsh(best.covariance)[-1])
        / beams.directions(ends).dot(beams.axes[2]).min()
    )
    if not sigma_rad < 0.25 * beams.widths.max():
        raise _no_track("too few beams were lit to fix both of its angles")
    return SkyTrack(
        tai_ns=profiles.ends_tai_ns,
        angles_rad=azimuth_elevation(beams.directions(ends)),
        sigma_rad=sigma_rad,
        ranges_m=np.linalg.norm(profiles.flight(ends, profiles.ends_s), axis=1),
        scatter_db=scatter_db,
        places=beams.places(profiles.flight(ends, profiles.seconds)),
        first_places=profiles.first_line(profiles.seconds)
        + _whole_lobes(beams, ends.mean(axis=0) - start.mean(axis=0)),
    )


class _Profiles:
    """The SNR of each beam against time, and the model of it.

    Besides the two places, the unknowns are the level, each beam's gain, and the cross-section's
    change at each epoch. So a tumbling object or an unknown power does not bend the track.
    """

    def __init__(
        self,
        echo: Echo,
        beams: Beams,
        station: Station,
        path_m: Callable[[Ints], Floats] | None,
        settings: DetectSettings,
    ) -> None:
        rows = slice(None, None, 1 + (len(echo.tai_ns) - 1) // _MOST_EPOCHS)
        self._snr_db, self._thermal = echo.snr_db[rows], echo.thermal
        self._beams, self._station, self._settings = beams, station, settings
        self._gain_sigma_db = math.hypot(settings.gain_sigma_db, echo.floor_sigma_db)
        self._least_db = station.receiver.sensor.min_snr_db + _MARGIN_DB
        self._lit = self._snr_db > self._least_db
        # A back end that reports nothing below its threshold says as much by its silence.
        is_cut = not any(echo.thermal) and np.isnan(echo.snr_db).any()
        self._threshold_db = float(np.nanmin(echo.snr_db, initial=99)) if is_cut else None
        self.seconds = (echo.tai_ns[rows] - echo.tai_ns[0]) / 1e9
        counts = self._lit.sum(axis=1)
        if (
            counts.sum() < _LEAST_SAMPLES
            or (counts > 0).sum() < 4
            or self._lit.any(axis=0).sum() < 3
        ):
            raise _no_track("it is too weak, or lit fewer than three beams")
        middle_s = np.average(self.seconds, weights=counts)
        half_s = math.sqrt(np.average((self.seconds - middle_s) ** 2, weights=counts))
        ends = echo.tai_ns[0] + np.rint(1e9 * (middle_s + np.array([-half_s, half_s]))).astype(
            np.int64
        )
        self.ends_tai_ns = ends // 1000 * 1000
        self.ends_s = (self.ends_tai_ns - echo.tai_ns[0]) / 1e9
        self._baseline_m = station.receiver.local_m(station.transmitter.position_m[None])[:, 0]
        self._unranged = None if path_m else echo
        self._paths_m = path_m(self.ends_tai_ns) if path_m else np.full(2, _PATHS_M[1])
        if not (self._paths_m > np.linalg.norm(self._baseline_m) + 1e3).all():
            raise _no_track("its range is no longer than the way from transmitter to receiver")

    def first_line(self, seconds: Floats) -> Floats:
        """Return places on the line through the SNR-weighted beam centres.

        Along an axis with grating lobes the mean is taken round the circle of one spacing.
        """
        rows = self._lit.any(axis=1)
        weights = np.where(self._lit, 10 ** (self._snr_db / 10), 0)[rows]
        centres = weights @ self._beams.centres / weights.sum(axis=1, keepdims=True)
        for axis in np.flatnonzero(self._beams.lobe_spacing):
            turn = math.tau / self._beams.lobe_spacing[axis]
            phases = weights @ np.exp(1j * turn * self._beams.centres[:, axis])
            centres[:, axis] = np.unwrap(np.angle(phases)) / turn
        line = np.polyfit(self.seconds[rows], centres, 1, w=weights.sum(axis=1) ** 0.25)
        return np.asarray(seconds[:, None] * line[0] + line[1])

    def first_guess(self) -> Floats:
        """Return that line's two places, in the lobe nearest the pointing."""
        ends = self.first_line(self.ends_s)
        return ends - _whole_lobes(self._beams, ends.mean(axis=0))

    def flight(self, ends: Floats, seconds: Floats) -> Floats:
        """Return local positions (n, 3) on the free fall through two places."""
        receiver, directions = self._station.receiver, self._beams.directions(ends)
        first, last = (
            directions * receiver_range_m(self._paths_m, directions, self._baseline_m)[:, None]
        )
        velocity = (last - first) / np.diff(self.ends_s)
        centre_m = (first + last) / 2 @ receiver.axes + receiver.position_m
        pull = -EARTH_GM_M3_S2 * centre_m / np.linalg.norm(centre_m) ** 3
        x, y, _ = velocity @ receiver.axes
        pull[:2] += EARTH_ROTATION_RAD_S * (EARTH_ROTATION_RAD_S * centre_m[:2] + [2 * y, -2 * x])
        since, until = (seconds - self.ends_s[:, None])[..., None]
        return np.asarray(first + since * velocity + since * until / 2 * (receiver.axes @ pull))

    def settle(self, ends: Floats) -> tuple[Floats, Bools, float]:
        """Match the profiles within one lobe. Return the places, the samples, their scatter."""
        floor_db = (
            np.nanmax(self._snr_db, axis=1, initial=0, keepdims=True) - self._settings.main_lobe_db
        )
        used, scatter_db = self._lit & (self._snr_db > floor_db), 1.0
        for _ in range(4):
            if self._unranged:
                self._place_by_doppler(self._unranged, ends)
            # A level that is free at each epoch makes this fit the same in every lobe.
            match = self.match(ends, used, scatter_db, 4 * _FLUCTUATIONS_DB[-1])
            ends, expected_db = match.values[:4].reshape(2, 2), match.expected_db
            misses_db = self._snr_db - expected_db
            clear = used & np.isfinite(misses_db) & (expected_db > self._least_db)
            freedom = max(1 - (used.any(axis=1).sum() + 4) / used.sum(), 0.1)
            if clear.sum() < _LEAST_SAMPLES:
                raise _no_track("it is too weak in too many beams")
            sigmas_db = np.sqrt(self._variances(expected_db, scatter_db))
            ratio = np.mean(np.minimum(np.abs(misses_db / sigmas_db)[clear], 10) ** 2) / freedom
            scatter_db = max(scatter_db * math.sqrt(ratio), 0.05)
            in_lobe = self._model_db(ends)[0] > -self._settings.main_lobe_db
            least_db = self._least_db
            if self._threshold_db is not None:
                least_db = self._threshold_db - 2 * scatter_db
                silent_db = np.minimum(self._threshold_db - expected_db, 0)
                misses_db = np.where(np.isnan(misses_db), silent_db, misses_db)
            fits = np.abs(misses_db) < _OUTLIER_SIGMAS * np.sqrt(
                self._variances(expected_db, scatter_db)
            )
            chosen = in_lobe & (expected_db > least_db)
            used = chosen & fits
            if used.sum() < _LEAST_SAMPLES:
                raise _no_track("it is too weak in too many beams")
        if scatter_db > _MOST_SCATTER_DB or used.sum() < 0.8 * chosen.sum():
            raise _no_track("its SNR does not follow the pattern of the beams")
        return ends, used, scatter_db

    def match(self, ends: Floats, used: Bools, scatter_db: float, fluctuation_db: float) -> _Match:
        """Fit all unknowns to some samples, by Gauss and Newton."""
        count, (epoch, beam) = used.shape[1], np.nonzero(used)
        memory = np.exp(-np.abs(self.seconds[:, None] - self.seconds) / _MEMORY_S)
        levels_db2 = fluctuation_db**2 * memory + self._unknown_envelope_db2(ends)
        prior = block_diag(
            np.eye(4),
            1e-6,
            np.eye(count) / self._gain_sigma_db**2,
            np.linalg.inv(levels_db2),
        )
        design = np.zeros((len(epoch), len(prior)))
        design[:, 4] = design[range(len(epoch)), 5 + beam] = 1
        design[range(len(epoch)), 5 + count + epoch] = 1
        values, step = np.append(ends, np.zeros(len(prior) - 4)), 1e-6
        expected_db = np.nan_to_num(self._snr_db, nan=self._threshold_db or 0.0)
        silent = np.isnan(self._snr_db[used])
        for step_count in range(20):
            moved = values[:4] + step * np.vstack([np.zeros(4), np.eye(4)])
            model_db, *others = (np.add(*self._model_db(one.reshape(2, 2))) for one in moved)
            design[:, :4] = np.transpose([(other - model_db)[used] for other in others]) / step
            variances = self._variances(expected_db, scatter_db)[used]
            # The logarithm of a noisy power is low by half its variance.
            observed_db = self._snr_db + self._variances(expected_db, 0.0).clip(0, 9) / (2 * _DB)
            fitted_db = model_db[used] + design[:, 4:] @ values[4:]
            misses = observed_db[used] - fitted_db
            squares = misses**2 / variances
            if self._threshold_db is not None:
                below_db = (
                    self._threshold_db - (fitted_db if step_count else expected_db[used])[silent]
                )
                misses[silent], variances[silent], squares[silent] = _censored(below_db, scatter_db)
                misses[silent] += self._threshold_db - below_db - fitted_db[silent]
            weighted = design.T / variances
            normal = weighted @ design + prior
            change = np.linalg.solve(normal, weighted @ misses - prior @ values)
            values = values + change * min(
                1, 0.5 * self._beams.widths.max() / np.abs(change[:4]).max()
            )
            gains, levels = values[5 : 5 + count], values[5 + count :, None]
            expected_db = model_db + values[4] + gains + levels
            if change @ normal @ change < 0.05:
                break
        cost = squares.sum() + values @ prior @ values
        cost += np.linalg.slogdet(normal)[1] + np.linalg.slogdet(levels_db2)[1]
        return _Match(values, np.linalg.inv(normal)[:4, :4], expected_db, float(cost))

    def _unknown_envelope_db2(self, ends: Floats) -> Floats:
        """Return the covariance of the level from patterns whose pointing is not given.

        Along a straight track, such a pattern is a parabola in decibels. The object may be half a
        width off its axis. An element is taken to be as narrow as the lit beams allow.
        """
        beams, widths = self._beams, list[float]()
        if np.isinf(beams.field).any():
            widths.append(float(np.ptp(beams.centres, axis=0).max() + beams.widths.max()) / 2)
        sender_rad = self._station.transmitter.sensor.beamwidth_rad
        if beams.transmitter_pointing_rad is None and sender_rad:
            widths.append(sender_rad)
        travel = np.linalg.norm(ends[1] - ends[0]) * (self.seconds - self.ends_s.mean())
        shares = np.outer(travel / np.diff(self.ends_s), 1 / np.array(widths))
        terms_db = 12 * np.hstack([shares, shares**2])
        return np.asarray(terms_db @ terms_db.T)

    def _place_by_doppler(self, echo: Echo, ends: Floats) -> None:
        """Set the paths so that the free fall through two places has the echo's drift.

        The path's second derivative is about its length times the squared angular rate, less the
        pull of gravity. The track's angles hardly depend on the distance that this gives.
        """
        heard = np.isfinite(echo.doppler_hz)
        if heard.sum() < _LEAST_SAMPLES // 2:
            raise _no_track("it has neither ranges nor enough of a Doppler shift")
        seconds = (echo.tai_ns[heard] - echo.tai_ns[0]) / 1e9
        rates_m_s = -echo.doppler_hz[heard] * self._station.wavelength_m
        times_s = np.linspace(self.ends_s[0], self.ends_s[1], 3)
        changes_m = Polynomial.fit(seconds, rates_m_s, 2).integ(lbnd=times_s[0])(times_s)

        def excess_m(first_m: float) -> float:
            self._paths_m = first_m + changes_m[[0, 2]]
            (middle_m,) = self.flight(ends, times_s[1:2])
            path_m = np.linalg.norm(middle_m) + np.linalg.norm(middle_m - self._baseline_m)
            return float(path_m - first_m - changes_m[1])

        shortest_m = float(np.linalg.norm(self._baseline_m)) + _PATHS_M[0]
        if not excess_m(shortest_m) > 0 > excess_m(_PATHS_M[1]):
            raise _no_track("at no distance does its Doppler shift drift as its track implies")
        excess_m(brentq(excess_m, shortest_m, _PATHS_M[1], xtol=1.0))

    def _model_db(self, ends: Floats) -> tuple[Floats, Floats]:
        """Return each beam's gain (n, beams), and the radar equation's changes that they share."""
        receiver, sender = self._station.receiver, self._station.transmitter
        local_m = self.flight(ends, self.seconds)
        places = self._beams.places(local_m)
        sent_m = (local_m - self._baseline_m) @ receiver.axes @ sender.axes.T
        shared_db = self._beams.envelope_db(places, sent_m, sender.sensor.beamwidth_rad)
        spreading = np.vecdot(local_m, local_m) * np.vecdot(sent_m, sent_m) / self._paths_m[0] ** 4
        return self._beams.beam_db(places), (shared_db - 10 * np.log10(spreading))[:, None]

    def _variances(self, expected_db: Floats, scatter_db: float) -> Floats:
        snr, (constant, linear) = 10 ** (expected_db.clip(-10, 200) / 10), self._thermal
        return np.asarray(scatter_db**2 + _DB**2 * (constant + linear * snr) / snr**2)


def _censored(below_db: Floats, sigma_db: float) -> tuple[Floats, Floats, Floats]:
    """Return a residual, a variance and a chi-square that stand for each silent sample.

    One that is expected z sigmas below the threshold has the likelihood Φ(z), as in Tobin's
    censored regression. The residual and the variance have its slope and its curvature.
    """
    z = np.minimum(below_db / sigma_db, 6)
    hazard = np.exp(-(z**2) / 2 - log_ndtr(z)) / math.sqrt(math.tau)
    return -sigma_db / (hazard + z), sigma_db**2 / (hazard * (hazard + z)), -2 * log_ndtr(z)


def _whole_lobes(beams: Beams, offset: Floats) -> Floats:
    steps = beams.lobe_spacing
    return np.asarray(steps * np.rint(offset / np.where(steps > 0, steps, 1.0)))


def _lobe_shifts(beams: Beams, ends: Floats) -> list[Floats]:
    """Return the shifts to the lobes in which the element loses less than about 25 dB."""
    reach = np.minimum(1.5 * beams.field, 0.6)
    most = np.where(beams.lobe_spacing > 0, reach / np.maximum(beams.lobe_spacing, 1e-9) + 1, 0)
    counts = (range(-n, n + 1) for n in np.minimum(most, 4).astype(np.int64).tolist())
    shifts = [beams.lobe_spacing * pair for pair in itertools.product(*counts)]
    middle = ends.mean(axis=0)
    return [s for s in shifts if not s.any() or np.sum(((middle + s) / reach) ** 2) < 1]


def _no_track(why: str) -> EstimationError:
    cause = f"no track across the sky: {why}"
    return EstimationError("TRACK_UNKNOWN", cause, "")

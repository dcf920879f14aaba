"""What residuals show of a sensor's real conventions, and the setting that would say so."""

from collections.abc import Iterator

import erfa
import numpy as np

from orbfuse_ccsds import Problem
from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.dynamics.ephemeris import EphemerisSegment
from orbfuse_fusion.earth.bodies import earth_velocity_m_s
from orbfuse_fusion.earth.constants import SPEED_OF_LIGHT_M_S
from orbfuse_fusion.estimation.inputs import Campaign
from orbfuse_fusion.estimation.results import Residuals
from orbfuse_fusion.exchange.conventions import PLAINLY_BETTER
from orbfuse_fusion.exchange.tracking import expected_values
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.geometry import prepare
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD
from orbfuse_fusion.measurements.table import Measurements, Observable, SignalPath

# What a sensor may report over what it is taken to report. The first stands for "all is well".
_FACTORS = np.array([1.0, 2.0, 0.5, -1.0, -2.0, -0.5, 1e3, -1e3])
_SAMPLE_OBJECTS, _SAMPLE_ROWS = 8, 300
# Each wrong factor makes a residual of at least half the value.
_HARMLESS_SHARE = 0.2
# An orbit that is itself arcseconds off can mimic aberration on a few tracks, but not on many.
_TRACKS_WITHOUT_EPHEMERIS = 6
_LEAST_ABERRATION_RAD = 2 * ARCSECOND_RAD
# Refraction shows in this many tracks, as this share of its usual size, and by so many sigmas.
_TRACKS_FOR_REFRACTION, _REFRACTION_SHARES, _REFRACTION_SIGMAS = 4, (0.6, 2.0), 4.0
_AIR_SCALE_HEIGHT_M = 8400.0


def diagnose(residuals: Residuals, campaign: Campaign) -> tuple[Problem, ...]:
    """Name each setting that the residuals contradict."""
    table, findings = residuals.measurements, []
    has_ephemeris = campaign.references or any(p.ephemeris for p in campaign.priors.values())
    for sensor in np.unique(table.sensor):
        own = table.sensor == sensor
        for observable in (Observable.RANGE, Observable.RANGE_RATE):
            rows = own & (table.observable == observable)
            small = np.abs(residuals.before[rows, 0]) < _HARMLESS_SHARE * abs(table.value[rows, 0])
            if 2 * small.sum() < rows.sum():
                findings += _scale(table.take(rows), campaign)
        rows = own & (table.observable == Observable.RADEC)
        if rows.any() and (has_ephemeris or _tracks(table, rows) >= _TRACKS_WITHOUT_EPHEMERIS):
            findings += _aberration(table.take(rows), residuals.before[rows], campaign)
        rows = own & (table.observable == Observable.AZEL)
        if _tracks(table, rows) >= _TRACKS_FOR_REFRACTION:
            after, before = residuals.after[rows, 1], residuals.before[rows, 1]
            findings += _refraction(table.take(rows), np.where(np.isnan(after), before, after))
    return tuple(findings)


def _tracks(table: Measurements, rows: Bools) -> int:
    return len(set(table.track[rows].tolist()))


def _scale(table: Measurements, campaign: Campaign) -> list[Problem]:
    """Compare with the priors, since a fit to values of the wrong scale means nothing."""
    table = table.take(np.isin(table.object, np.unique(table.object)[:_SAMPLE_OBJECTS]))
    table = table.take(slice(None, None, max(1, len(table) // _SAMPLE_ROWS)))
    expected = expected_values(campaign.priors, campaign.environment, table)
    table, expected = table.take(np.isfinite(expected)), expected[np.isfinite(expected)]
    if not len(table):
        return []
    misses = np.abs(table.value[:, 0] / _FACTORS[:, None] - expected)
    typical = np.median(np.maximum(misses, table.sigma), axis=1)
    best, second = typical.argsort(kind="stable")[:2]
    if best == 0 or PLAINLY_BETTER * typical[best] >= typical[second]:
        return []
    return list(_scale_findings(table, float(_FACTORS[best])))


def _scale_findings(table: Measurements, factor: float) -> Iterator[Problem]:
    sensor = table.sensors[table.sensor[0]]
    if table.observable[0] == Observable.RANGE:
        what, column, now = "ranges", "range_convention", sensor.range_convention
    else:
        what, column = "range rates", "range_rate_convention"
        now = sensor.range_rate_convention or sensor.range_convention
    if factor < 0:
        other = "receding" if sensor.range_rate_positive == "closing" else "closing"
        cause = f"The {what} of {sensor.id} have the opposite sign to the orbit's"
        remedy = f"Set range_rate_positive = {other} in the sensors file"
        yield _finding(table, "SIGN_REVERSED", cause, remedy)
    if abs(factor) != 1:
        size = {2: "twice", 0.5: "half", 1e3: "a thousand times"}[abs(factor)]
        cause = f"The {what} of {sensor.id} are {size} what the orbit gives"
        two_legs = (table.path >= SignalPath.TWO_WAY).all()
        if abs(factor) == 1e3:
            remedy = "Write them in km or km/s, not in metres"
        elif two_legs and now == ("half" if abs(factor) == 2 else "path"):
            remedy = f"Set {column} = {'path' if now == 'half' else 'half'} in the sensors file"
        else:
            remedy = "Check that PATH lists each leg that the signal travelled, such as 1,2,1"
        yield _finding(table, "SCALE_WRONG", cause, remedy)


def _aberration(table: Measurements, offsets: Floats, campaign: Campaign) -> list[Problem]:
    """Look across the track alone: along it, a clock or an orbit's phase can mimic anything."""
    on_ephemeris = _against_ephemerides(table, campaign)
    precise = np.isfinite(on_ephemeris[:, 0])
    if not (
        _shows_aberration(table.take(precise), on_ephemeris[precise], 1)
        if precise.any()
        else _shows_aberration(table, offsets, _TRACKS_WITHOUT_EPHEMERIS)
    ):
        return []
    name = table.sensors[table.sensor[0]].id
    if 2 * table.stellar.sum() > len(table):
        cause = f"The angles of {name} look corrected for annual aberration already"
        remedy = "Set angle_reduction = geometric in the sensors file"
    else:
        cause = f"The angles of {name} are off by annual aberration, as if measured against stars"
        remedy = "Set angle_reduction = stellar in the sensors file"
    return [_finding(table, "ABERRATION", cause, remedy)]


def _against_ephemerides(table: Measurements, campaign: Campaign) -> Floats:
    """Return residuals, shape (n, 2), with no bias fitted; NaN where no ephemeris reaches."""
    offsets = np.full((len(table), 2), np.nan)
    for object_id, rows in table.rows_by_object().items():
        reference, prior = campaign.references.get(object_id), campaign.priors.get(object_id)
        if reference is not None and len(reference.tai_ns) > 1:
            nodes = EphemerisSegment(tai_ns=reference.tai_ns, states=reference.position_m)
            rows, states_at = rows[_amid(table.tai_ns[rows], nodes)], nodes.interpolate
        elif prior is not None and prior.ephemeris is not None:
            states_at = prior.ephemeris.states
        else:
            continue
        geometry = prepare(table.take(rows), campaign.environment.earth)
        if reference is None and prior is not None and prior.ephemeris is not None:
            covered = prior.ephemeris.covers(geometry.tai_ns)
            rows, geometry = rows[covered], geometry.take(covered)
        if len(rows):
            offsets[rows] = model.residuals(geometry, states_at(geometry.tai_ns))
    return offsets


def _amid(tai_ns: Ints, nodes: EphemerisSegment) -> Bools:
    """Tell which times lie between two nodes that no gap parts."""
    steps = np.diff(nodes.tai_ns)
    after = np.searchsorted(nodes.tai_ns, tai_ns)
    inside = (after > 0) & (after <= len(steps))
    return np.asarray(inside & (steps[(after - 1).clip(0, len(steps) - 1)] <= 2 * np.median(steps)))


def _shows_aberration(table: Measurements, offsets: Floats, least_tracks: int) -> bool:
    order = np.lexsort((table.tai_ns, table.track))
    table, offsets = table.take(order), offsets[order]
    longitude, latitude = table.value.T
    east = np.column_stack([-np.sin(longitude), np.cos(longitude), np.zeros(len(table))])
    sight = erfa.s2c(longitude, latitude)
    pole = np.cross(sight[:-1], sight[1:])
    step = np.linalg.norm(pole, axis=1)
    usable = (np.diff(table.track) == 0) & (step > 10 * table.sigma[1:])
    rows = np.flatnonzero(usable & np.isfinite(offsets[:-1]).all(axis=1))
    _, track, counts = np.unique(table.track[rows], return_inverse=True, return_counts=True)
    if len(counts) < least_tracks:
        return False

    across = pole[rows] / step[rows, None]
    miss = offsets[rows, :1] * east[rows] + offsets[rows, 1:] * np.cross(sight, east)[rows]
    # Angles against stars are the geometric ones less the Earth's velocity over c.
    sign = np.where(table.stellar[rows], 1.0, -1.0)[:, None]
    shift = sign * earth_velocity_m_s(table.tai_ns[rows]) / SPEED_OF_LIGHT_M_S
    seen, foretold, sigma = (
        np.bincount(track, values) / counts
        for values in (np.vecdot(miss, across), np.vecdot(shift, across), table.sigma[rows])
    )
    left = np.median(np.maximum(np.abs(seen - foretold), sigma / np.sqrt(counts)))
    size = np.median(np.abs(seen))
    return bool(size > _LEAST_ABERRATION_RAD and PLAINLY_BETTER * left < size)


def _refraction(table: Measurements, misses_rad: Floats) -> list[Problem]:
    """Regress each track's elevations on refraction, with an offset that takes up any bias."""
    known = np.isfinite(misses_rad)
    table, misses_rad = table.take(known), misses_rad[known]
    if not len(table):
        return []
    sensor = table.sensors[table.sensor[0]]
    # Bennett's (1982) formula, in arcminutes, is for light. Moist air bends radio 40% more.
    degrees = np.degrees(table.value[:, 1]).clip(0)
    usual_rad = np.radians(1 / 60) / np.tan(np.radians(degrees + 7.31 / (degrees + 4.4)))
    sign = np.where(table.atmosphere_removed, 1.0, -1.0)
    foretold = sign * usual_rad * np.exp(-sensor.height_m / _AIR_SCALE_HEIGHT_M)
    _, track, counts = np.unique(table.track, return_inverse=True, return_counts=True)
    foretold -= (np.bincount(track, foretold) / counts)[track]
    # A track counts if its noise alone would leave the share known to better than its size.
    telling = np.bincount(track, (foretold / table.sigma) ** 2) > 1
    if telling.sum() < _TRACKS_FOR_REFRACTION:
        return []
    products, squares = (np.bincount(track, foretold * y)[telling] for y in (misses_rad, foretold))
    share = np.median(shares := products / squares)
    # Of a normal sample, the median's sigma is 1.86 median deviations over the root of the count.
    sigma = 1.86 * np.median(np.abs(shares - share)) / np.sqrt(len(shares))
    if not max(_REFRACTION_SHARES[0], _REFRACTION_SIGMAS * sigma) < share < _REFRACTION_SHARES[1]:
        return []
    if 2 * table.atmosphere_removed.sum() > len(table):
        cause, setting = f"The elevations of {sensor.id} still look refracted", "false"
    else:
        cause, setting = f"The elevations of {sensor.id} look freed of refraction already", "true"
    remedy = f"Set atmosphere_removed = {setting} in the sensors file"
    return [_finding(table, "REFRACTION", cause, remedy)]


def _finding(table: Measurements, reason: str, cause: str, remedy: str) -> Problem:
    source, sensor = table.sources[table.source[0]], table.sensors[table.sensor[0]]
    return Problem(reason=reason, cause=cause, remedy=remedy, source=source, sensor_id=sensor.id)

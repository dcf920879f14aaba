"""Orbit messages as states, elements and ephemerides in GCRF and SI units."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np

import orbfuse_ccsds as ccsds
from orbfuse_ccsds import MessageError, OemSegment, Omm, OmmMetadata, Opm, OrbfuseError
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.body import Axes, Manoeuvre
from orbfuse_fusion.dynamics.elements import rtn_axes, tnw_axes
from orbfuse_fusion.dynamics.ephemeris import EphemerisSegment
from orbfuse_fusion.dynamics.sgp4 import MeanElements
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.frames import frame_name
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.exchange.epochs import time_of, times_of

Metadata = ccsds.OrbitMetadata | OmmMetadata

REVOLUTION_A_DAY_RAD_S = math.tau / 86_400
_SGP4_GM_KM3_S2 = 398_600.8
_SGP4_THEORIES = ("SGP4", "SGP/SGP4", "SDP4", "SGP4/SDP4", "TLE")
_SGP4_XP_TYPE = 4
_LOCAL_AXES: dict[str, Axes] = {
    **dict.fromkeys(("RTN", "RSW", "RIC", "QSW", "UVW", "RSW_INERTIAL", "RSW_ROTATING"), "RTN"),
    **dict.fromkeys(("TNW", "TNW_INERTIAL", "TNW_ROTATING"), "TNW"),
}
# From just under the poles to the edge of the Earth's sphere of influence.
_RADIUS_M = (6.3e6, 1.5e9)
_MOST_SPEED_OVER_ESCAPE = 3.0
_MOST_BURN_M_S, _LONGEST_BURN_S = 15e3, 1e8
# A step this many times its neighbours' is missing data, which no polynomial should bridge.
_GAP_STEPS = 10
_DEFAULT_DEGREE, _MOST_DEGREE = 9, 20


@contextmanager
def blaming(source: str, line: int | None) -> Iterator[None]:
    """Give a file and a line to a refusal that has none. An overflow is left to the checks."""
    try:
        with np.errstate(all="ignore"):
            yield
    except OrbfuseError as error:
        fault = error.problem
        place = (fault.source or source, fault.line or line)
        raise type(error)(fault.reason, fault.cause, fault.remedy, *place) from None


def mean_elements(omm: Omm) -> MeanElements:
    """Return an element set for SGP4, or refuse one of another theory."""
    metadata, given, tle = omm.metadata, omm.elements, omm.tle or ccsds.TleParameters()
    _check_centre(metadata)
    theory = "SGP4-XP" if tle.ephemeris_type == _SGP4_XP_TYPE else metadata.mean_element_theory
    if theory not in _SGP4_THEORIES or frame_name(metadata.ref_frame) != "TEME":
        cause = f"The elements are for {theory} in {metadata.ref_frame}, not for SGP4 in TEME"
        raise MessageError("THEORY_UNSUPPORTED", cause, "Give a TLE, an OPM or an OEM instead")
    if given.mean_motion_rev_day is not None:
        motion_rad_s = given.mean_motion_rev_day * REVOLUTION_A_DAY_RAD_S
    elif given.semi_major_axis_km and given.semi_major_axis_km > 0:
        motion_rad_s = math.sqrt((given.gm_km3_s2 or _SGP4_GM_KM3_S2) / given.semi_major_axis_km**3)
    else:
        cause = "The elements describe no closed orbit"
        raise MessageError("ORBIT_UNPHYSICAL", cause, "Give MEAN_MOTION in rev/day")
    return MeanElements(
        epoch_tai_ns=time_of(given.epoch, metadata.time_system),
        mean_motion_rad_s=motion_rad_s,
        eccentricity=given.eccentricity,
        inclination_rad=math.radians(given.inclination_deg),
        ascending_node_rad=math.radians(given.ra_of_asc_node_deg),
        argument_of_perigee_rad=math.radians(given.arg_of_pericenter_deg),
        mean_anomaly_rad=math.radians(given.mean_anomaly_deg),
        bstar=tle.bstar_per_earth_radius or 0.0,
        mean_motion_dot_rad_s2=(tle.mean_motion_dot_rev_day2 or 0.0) * math.tau / 86_400**2,
        mean_motion_ddot_rad_s3=(tle.mean_motion_ddot_rev_day3 or 0.0) * math.tau / 86_400**3,
    )


def opm_state(opm: Opm, earth: Earth) -> tuple[int, Floats]:
    """Return an OPM's epoch and its GCRF state, shape (6,)."""
    _check_centre(opm.metadata)
    tai_ns = np.array([time_of(opm.state.epoch, opm.metadata.time_system)])
    given = 1e3 * np.array([opm.state.position_km + opm.state.velocity_km_s])
    states = _in_gcrf(opm.metadata, tai_ns, given, earth)
    check_physical(states, tai_ns)
    return int(tai_ns[0]), states[0]


def manoeuvres(opm: Opm, earth: Earth) -> tuple[Manoeuvre, ...]:
    """Return an OPM's burns in order of time."""
    burns = []
    for burn in opm.manoeuvres:
        start_tai_ns = time_of(burn.ignition, opm.metadata.time_system)
        change = 1e3 * np.array(burn.delta_v_km_s)
        if not (np.abs(change).max() < _MOST_BURN_M_S and 0 <= burn.duration_s < _LONGEST_BURN_S):
            cause = f"The manoeuvre at {burn.ignition} is too large or too long"
            raise MessageError("ORBIT_UNPHYSICAL", cause, "Write MAN_DV in km/s, its duration in s")
        if burn.ref_frame not in _LOCAL_AXES:
            change = earth.rotation(burn.ref_frame, start_tai_ns)[0] @ change
        burns.append(
            Manoeuvre(
                start_tai_ns=start_tai_ns,
                delta_v_m_s=(float(change[0]), float(change[1]), float(change[2])),
                axes=_LOCAL_AXES.get(burn.ref_frame, "GCRF"),
                duration_s=burn.duration_s,
                delta_mass_kg=burn.delta_mass_kg,
            )
        )
    return tuple(sorted(burns, key=lambda burn: burn.start_tai_ns))


def covariances_in_gcrf(
    blocks: Sequence[ccsds.Covariance | ccsds.OemCovariance],
    metadata: Metadata,
    tai_ns: Ints,
    states: Floats,
    earth: Earth,
) -> Floats:
    """Return covariances in GCRF, shape (n, 6, 6), given their times and GCRF states.

    Velocities along the orbit's own axes are inertial, unless the frame's name ends in _ROTATING.
    """
    matrices = 1e6 * np.array([block.matrix for block in blocks])
    frames = np.array([block.ref_frame or metadata.ref_frame for block in blocks])
    for frame in map(str, np.unique(frames)):
        rows = frames == frame
        if frame in _LOCAL_AXES:
            turn = _from_local_axes(frame, states[rows])
        else:
            turn = _to_gcrf_matrix(frame, metadata, tai_ns[rows], earth)
        matrices[rows] = turn @ matrices[rows] @ turn.mT
    return matrices


def is_covariance(matrices: Floats) -> bool:
    """Tell whether matrices, shape (..., n, n), are positive but for the rounding of a file."""
    variances = np.diagonal(matrices, axis1=-2, axis2=-1)
    if not np.isfinite(matrices).all() or (variances <= 0).any():
        return False
    scale = np.sqrt(variances)
    correlations = matrices / scale[..., None] / scale[..., None, :]
    return bool((np.linalg.eigvalsh(correlations) > -1e-4).all())


def ephemeris_segments(segment: OemSegment, earth: Earth) -> list[EphemerisSegment]:
    """Return an OEM segment in GCRF, cut where its state jumps or data are missing."""
    metadata, given = segment.metadata, segment.states
    _check_centre(metadata)
    order = given.epochs.argsort()
    tai_ns = times_of(given.epochs, metadata.time_system)[order]
    written = 1e3 * np.hstack([given.position_km, given.velocity_km_s])[order]
    fresh = np.append(True, (np.diff(tai_ns) > 0) | np.diff(written, axis=0).any(axis=1))
    tai_ns, order = tai_ns[fresh], order[fresh]
    states = _in_gcrf(metadata, tai_ns, written[fresh], earth)
    check_physical(states, tai_ns, None if given.line is None else given.line[order])

    first, last = (
        None if epoch is None else time_of(epoch, metadata.time_system)
        for epoch in (metadata.useable_start_time, metadata.useable_stop_time)
    )
    known_ns = times_of(ccsds.Epochs.of(b.epoch for b in segment.covariances), metadata.time_system)
    pieces = []
    for start, stop in pairwise([0, *_cuts(tai_ns), len(tai_ns)]):
        piece = EphemerisSegment(
            tai_ns=tai_ns[start:stop],
            states=states[start:stop],
            usable_first_tai_ns=first,
            usable_last_tai_ns=last,
            **_interpolation(metadata, stop - start),
        )
        if piece.first_tai_ns <= piece.last_tai_ns:
            pieces.append(_with_covariances(piece, segment, known_ns, earth))
    return pieces


def check_physical(states: Floats, tai_ns: Ints, lines: Ints | None = None) -> None:
    """Refuse GCRF states, shape (n, 6), that no object near the Earth can have."""
    with np.errstate(all="ignore"):
        radius, speed = np.linalg.norm(states.reshape(-1, 2, 3), axis=2).T
        most_speed = _MOST_SPEED_OVER_ESCAPE * np.sqrt(2 * EARTH_GM_M3_S2 / radius)
        sound = (radius > _RADIUS_M[0]) & (radius < _RADIUS_M[1]) & (speed < most_speed)
        sound &= np.linalg.norm(np.cross(states[:, :3], states[:, 3:]), axis=1) > 0
    if not sound.all():
        row = int(sound.argmin())
        raise MessageError(
            reason="ORBIT_UNPHYSICAL",
            cause=(
                f"At {format_utc(tai_ns[row], 0)} the object is {radius[row] / 1e3:.6g} km from "
                f"the Earth's centre at {speed[row] / 1e3:.6g} km/s, which is no Earth orbit"
            ),
            remedy="Write positions in km and velocities in km/s, not in metres",
            line=None if lines is None else int(lines[row]),
        )


def _check_centre(metadata: Metadata) -> None:
    if metadata.center_name != "EARTH":
        cause = f"The orbit is about {metadata.center_name}"
        raise MessageError("CENTRE_UNSUPPORTED", cause, "Give an orbit with CENTER_NAME = EARTH")


def _in_gcrf(metadata: Metadata, tai_ns: Ints, states: Floats, earth: Earth) -> Floats:
    turn = _to_gcrf_matrix(metadata.ref_frame, metadata, tai_ns, earth)
    return np.asarray(np.einsum("nij,nj->ni", turn, states))


def _to_gcrf_matrix(frame: str, metadata: Metadata, tai_ns: Ints, earth: Earth) -> Floats:
    """Return matrices (n, 6, 6). A frame of date stands still at REF_FRAME_EPOCH, if given."""
    epoch = metadata.ref_frame_epoch
    if epoch is None or frame != metadata.ref_frame or frame_name(frame) in ("ITRF", "TIRS"):
        return earth.to_gcrf_matrix(frame, tai_ns)
    frozen = earth.rotation(frame, time_of(epoch, metadata.time_system))[0]
    return np.tile(np.kron(np.eye(2), frozen), (len(tai_ns), 1, 1))


def _from_local_axes(frame: str, states: Floats) -> Floats:
    along_velocity = _LOCAL_AXES[frame] == "TNW"
    axes = (tnw_axes if along_velocity else rtn_axes)(states).mT
    turn = np.zeros((len(states), 6, 6))
    turn[:, :3, :3] = turn[:, 3:, 3:] = axes
    if frame.endswith("_ROTATING"):
        # The axes turn about the pole as the position does, or as gravity bends the velocity.
        radius, speed = np.linalg.norm(states.reshape(-1, 2, 3), axis=2).T
        rate = np.linalg.norm(np.cross(states[:, :3], states[:, 3:]), axis=1) / radius**2
        if along_velocity:
            rate *= EARTH_GM_M3_S2 / (radius * speed**2)
        turn[:, 3:, 0] = rate[:, None] * axes[:, :, 1]
        turn[:, 3:, 1] = -rate[:, None] * axes[:, :, 0]
    return turn


def _cuts(tai_ns: Ints) -> list[int]:
    """Return the rows that follow a gap, or that give a second state for one time."""
    steps = np.diff(tai_ns)
    if not len(steps):
        return []
    around = np.lib.stride_tricks.sliding_window_view(np.pad(steps, 4, mode="reflect"), 9)
    typical = np.maximum(np.median(around, axis=1), 60e9)
    return [int(row) + 1 for row in np.flatnonzero((steps == 0) | (steps > _GAP_STEPS * typical))]


def _interpolation(metadata: ccsds.OemMetadata, points: int) -> dict[str, Any]:
    """Follow the producer's advice; with none, or with few points, lean on the velocities."""
    advised = metadata.interpolation or ""
    if advised == "LINEAR":
        return {"method": "lagrange", "degree": 1}
    hermite = advised == "HERMITE" or (not advised and points < _DEFAULT_DEGREE + 1)
    degree = min(metadata.interpolation_degree or _DEFAULT_DEGREE, _MOST_DEGREE)
    return {"method": "hermite" if hermite else "lagrange", "degree": degree}


def _with_covariances(
    piece: EphemerisSegment, segment: OemSegment, known_ns: Ints, earth: Earth
) -> EphemerisSegment:
    inside = np.flatnonzero((known_ns >= piece.tai_ns[0]) & (known_ns <= piece.tai_ns[-1]))
    if not len(inside):
        return piece
    times, rows = np.unique(known_ns[inside], return_index=True)
    blocks = [segment.covariances[row] for row in inside[rows]]
    matrices = covariances_in_gcrf(blocks, segment.metadata, times, piece.interpolate(times), earth)
    return dataclasses.replace(piece, covariance_tai_ns=times, covariances=matrices)

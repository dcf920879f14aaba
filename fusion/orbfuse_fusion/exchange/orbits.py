"""Orbit messages as states, elements and covariances in GCRF and SI units."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

import orbfuse_ccsds as ccsds
from orbfuse_ccsds import MessageError, Omm, OmmMetadata, Opm, OrbfuseError, Problem
from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.dynamics.body import Axes, Manoeuvre
from orbfuse_fusion.dynamics.elements import rtn_axes, tnw_axes
from orbfuse_fusion.dynamics.sgp4 import MeanElements
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.frames import frame_name
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.exchange.epochs import time_of

Metadata = ccsds.OrbitMetadata | OmmMetadata

REVOLUTION_A_DAY_RAD_S = math.tau / 86_400
_SGP4_GM_KM3_S2 = 398_600.8
_SGP4_THEORIES = ("SGP4", "SGP/SGP4", "SDP4", "SGP4/SDP4", "TLE")
# What a TLE's type stands for (ODM 4.2.4.7). Type 2 is SGP4 with Brouwer's mean motion, or with
# Kozai's in older use, which is 100 km a day apart. A catalogue's sets are of type 0.
_OTHER_TYPES = {1: "SGP", 2: "SGP4 of type 2", 3: "PPT3", 4: "SGP4-XP", 6: "special perturbations"}
# Each frame of the orbit's own: the axes that it is made of, and its own as rows in those.
_LOCAL_AXES: dict[str, tuple[Axes, Floats]] = {
    **dict.fromkeys(("RTN", "RSW", "RIC", "QSW", "UVW"), ("RTN", np.eye(3))),
    **dict.fromkeys(("LVLH", "VVLH"), ("RTN", np.array([[0, 1.0, 0], [0, 0, -1], [-1, 0, 0]]))),
    "TNW": ("TNW", np.eye(3)),
    **dict.fromkeys(("VNC", "VNB"), ("TNW", np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]]))),
    "NTW": ("TNW", np.array([[0, -1.0, 0], [1, 0, 0], [0, 0, 1]])),
}
_OF_EPOCH = {"TOE_EARTH": "TOD", "MOE_EARTH": "MOD", "TEMEOFEPOCH": "TEME"}
# From just under the poles to the edge of the Earth's sphere of influence.
_RADIUS_M = (6.3e6, 1.5e9)
_MOST_SPEED_OVER_ESCAPE = 3.0
_MOST_BURN_M_S, _LONGEST_BURN_S = 15e3, 1e8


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
    check_centre(metadata)
    theory, frame = metadata.mean_element_theory, metadata.ref_frame
    remedy = "Give a TLE of type 0, an OPM or an OEM instead"
    if tle.ephemeris_type:
        theory = _OTHER_TYPES.get(tle.ephemeris_type, f"ephemeris type {tle.ephemeris_type}")
    elif tle.bterm_m2_kg is not None or tle.agom_m2_kg is not None:
        theory = "SGP4-XP, as BTERM or AGOM shows,"
    if metadata.ref_frame_epoch not in (None, given.epoch):
        frame = f"{frame} of {metadata.ref_frame_epoch}"
    if theory not in _SGP4_THEORIES or frame != metadata.ref_frame or frame_name(frame) != "TEME":
        cause = f"The elements are for {theory} in {frame}, not for SGP4 in TEME"
        raise MessageError("THEORY_UNSUPPORTED", cause, remedy)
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
    check_centre(opm.metadata)
    tai_ns = np.array([time_of(opm.state.epoch, opm.metadata.time_system)])
    given = 1e3 * np.array([opm.state.position_km + opm.state.velocity_km_s])
    states = in_gcrf(opm.metadata, tai_ns, given, earth)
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
        axes, rows = _local_axes(burn.ref_frame) or ("GCRF", np.eye(3))
        if axes == "GCRF":
            turn = _to_gcrf_matrix(burn.ref_frame, opm.metadata, np.array([start_tai_ns]), earth)
            rows = turn[0, :3, :3].T
        change = change @ rows
        burns.append(
            Manoeuvre(
                start_tai_ns=start_tai_ns,
                delta_v_m_s=(float(change[0]), float(change[1]), float(change[2])),
                axes=axes,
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
        if local := _local_axes(frame):
            turn = _from_local_axes(*local, frame.endswith("ROTATING"), states[rows])
        else:
            turn = _to_gcrf_matrix(frame, metadata, tai_ns[rows], earth)
        matrices[rows] = turn @ matrices[rows] @ turn.mT
    return matrices


def covariance_unused(error: OrbfuseError) -> Problem:
    """Return the warning for a covariance that cannot be converted, whose states still serve."""
    cause = f"{error.problem.cause}, so the covariance in it is not used"
    return Problem(reason="COVARIANCE_UNUSED", cause=cause, remedy="Give it in RTN or EME2000")


def is_covariance(matrices: Floats) -> bool:
    """Tell whether matrices, shape (..., n, n), are positive but for the rounding of a file."""
    variances = np.diagonal(matrices, axis1=-2, axis2=-1)
    if not np.isfinite(matrices).all() or (variances <= 0).any():
        return False
    scale = np.sqrt(variances)
    correlations = matrices / scale[..., None] / scale[..., None, :]
    return bool((np.linalg.eigvalsh(correlations) > -1e-4).all())


def is_physical(states: Floats) -> Bools:
    """Tell which GCRF states, shape (n, 6), or positions, (n, 3), an object near the Earth has."""
    with np.errstate(all="ignore"):
        radius = np.linalg.norm(states[:, :3], axis=1)
        sound = (radius > _RADIUS_M[0]) & (radius < _RADIUS_M[1])
        if states.shape[1] == 6:
            most_speed = _MOST_SPEED_OVER_ESCAPE * np.sqrt(2 * EARTH_GM_M3_S2 / radius)
            sound &= np.linalg.norm(states[:, 3:], axis=1) < most_speed
            sound &= np.linalg.norm(np.cross(states[:, :3], states[:, 3:]), axis=1) > 0
    return np.asarray(sound)


def check_physical(states: Floats, tai_ns: Ints, lines: Ints | None = None) -> None:
    """Refuse GCRF states, shape (n, 6), that no object near the Earth can have."""
    if not (sound := is_physical(states)).all():
        row = int(sound.argmin())
        radius, speed = (math.hypot(*part) for part in states[row].reshape(2, 3))
        raise MessageError(
            reason="ORBIT_UNPHYSICAL",
            cause=(
                f"At {format_utc(tai_ns[row], 0)} the object is {radius / 1e3:.6g} km from "
                f"the Earth's centre at {speed / 1e3:.6g} km/s, which is no Earth orbit"
            ),
            remedy="Write positions in km and velocities in km/s, not in metres",
            line=None if lines is None else int(lines[row]) or None,
        )


def check_centre(metadata: Metadata) -> None:
    """Refuse an orbit about another body."""
    if metadata.center_name != "EARTH":
        cause = f"The orbit is about {metadata.center_name}"
        raise MessageError("CENTRE_UNSUPPORTED", cause, "Give an orbit with CENTER_NAME = EARTH")


def in_gcrf(metadata: Metadata, tai_ns: Ints, states: Floats, earth: Earth) -> Floats:
    """Turn states, shape (n, 6), from their message's frame to GCRF."""
    turn = _to_gcrf_matrix(metadata.ref_frame, metadata, tai_ns, earth)
    return np.asarray(np.einsum("nij,nj->ni", turn, states))


def _to_gcrf_matrix(frame: str, metadata: Metadata, tai_ns: Ints, earth: Earth) -> Floats:
    """Return matrices (n, 6, 6). A frame of date stands still at REF_FRAME_EPOCH, if given."""
    epoch, own = metadata.ref_frame_epoch, metadata.ref_frame
    if epoch is not None:
        frame, own = _OF_EPOCH.get(frame, frame), _OF_EPOCH.get(own, own)
    if epoch is None or frame_name(frame) != frame_name(own) or frame_name(own) in ("ITRF", "TIRS"):
        return earth.to_gcrf_matrix(frame, tai_ns)
    frozen = earth.rotation(frame, time_of(epoch, metadata.time_system))[0]
    return np.tile(np.kron(np.eye(2), frozen), (len(tai_ns), 1, 1))


def _local_axes(frame: str) -> tuple[Axes, Floats] | None:
    return _LOCAL_AXES.get(re.sub(r"[_ ](INERTIAL|ROTATING)$", "", frame))


def _from_local_axes(base: Axes, rows: Floats, rotating: bool, states: Floats) -> Floats:
    along_velocity = base == "TNW"
    axes = (tnw_axes if along_velocity else rtn_axes)(states).mT
    turn = np.zeros((len(states), 6, 6))
    turn[:, :3, :3] = turn[:, 3:, 3:] = axes
    if rotating:
        # The axes turn about the pole as the position does, or as gravity bends the velocity.
        radius, speed = np.linalg.norm(states.reshape(-1, 2, 3), axis=2).T
        rate = np.linalg.norm(np.cross(states[:, :3], states[:, 3:]), axis=1) / radius**2
        if along_velocity:
            rate *= EARTH_GM_M3_S2 / (radius * speed**2)
        turn[:, 3:, 0] = rate[:, None] * axes[:, :, 1]
        turn[:, 3:, 1] = -rate[:, None] * axes[:, :, 0]
    return turn @ np.kron(np.eye(2), rows.T)


def positive(matrices: Floats) -> Floats:
    """Lift the eigenvalues that a file's rounding has pushed to zero or below."""
    scale = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
    outer = scale[..., None] * scale[..., None, :]
    lowest = np.linalg.eigvalsh(matrices / outer)[..., :1, None]
    lift = np.where(lowest > 1e-13, 0.0, 1e-13 - 2 * np.minimum(lowest, 0))
    return np.asarray((matrices + matrices.mT) / 2 + lift * outer * np.eye(scale.shape[-1]))

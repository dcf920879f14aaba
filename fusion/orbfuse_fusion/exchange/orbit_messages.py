"""Estimates as OEM, OPM, OMM and TLE. Epochs are in UTC."""

import dataclasses
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

import orbfuse_ccsds as ccsds
from orbfuse_ccsds import Notes, Oem, OemCovariance, OemSegment, Omm, Opm, OrbfuseError
from orbfuse_ccsds.foreign.tle import ascii_name, read_tle_lines, tle_lines
from orbfuse_ccsds.messages.oem import CovarianceColumns
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.body import Body
from orbfuse_fusion.dynamics.ephemeris import Ephemeris, EphemerisSegment
from orbfuse_fusion.dynamics.sgp4 import MeanElements
from orbfuse_fusion.dynamics.trajectory import Trajectory
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.frames import frame_name
from orbfuse_fusion.earth.time import DAY_NS, format_utc
from orbfuse_fusion.estimation.inputs import Identity
from orbfuse_fusion.estimation.results import OrbitEstimate
from orbfuse_fusion.exchange.epochs import utc_epoch, utc_epochs
from orbfuse_fusion.exchange.markings import tle_letter
from orbfuse_fusion.exchange.orbits import REVOLUTION_A_DAY_RAD_S
from orbfuse_fusion.exchange.provenance import header, marks_of, with_message_id

MOST_STATES = 2_000_000
_DEFAULT_STEP_S = 60.0
_DEGREE = 7
# A step this much shorter than the rest would spoil a consumer's polynomial.
_CROWDED_SHARE = 0.01
# By the binary exponent, from which it is quicker to find a number's decade than by a logarithm.
_TRIMMING_SCALES = 10.0 ** (13 - np.floor(math.log10(2) * np.arange(-331, 330)))

# A stretch of smooth motion: times (n,), GCRF states (n, 6) and covariances (n, 6, 6) or None.
Arc = tuple[Ints, Floats, Floats | None]


def to_oem(
    identity: Identity,
    orbit: OrbitEstimate | Trajectory,
    earth: Earth,
    *,
    start_tai_ns: int | None = None,
    stop_tai_ns: int | None = None,
    step_s: float | None = None,
    frame: str = "EME2000",
    comments: Sequence[str] = (),
    breaks_tai_ns: Sequence[int] = (),
) -> Oem:
    """Return an ephemeris, with covariances if the orbit is an estimate.

    An estimate gives its own times unless a window or a step is asked for. Any other orbit needs
    a window, whose ends are both written. A new segment starts at each manoeuvre of an estimate,
    at each segment of an `Ephemeris`, and at each of ``breaks_tai_ns``.
    """
    dated_tai_ns = start_tai_ns
    if isinstance(orbit, OrbitEstimate):
        dated_tai_ns, estimate = int(orbit.tai_ns[orbit.epoch_index]), as_ephemeris(orbit)
        if start_tai_ns is None and stop_tai_ns is None and step_s is None:
            arcs: list[Arc] = [(s.tai_ns, s.states, s.covariances) for s in estimate.segments]
        else:
            arcs = _ephemeris_arcs(estimate, start_tai_ns, stop_tai_ns, step_s)
    elif isinstance(orbit, Ephemeris):
        arcs = _ephemeris_arcs(orbit, start_tai_ns, stop_tai_ns, step_s)
    elif start_tai_ns is None or stop_tai_ns is None:
        raise ValueError("an orbit without end needs a window")
    else:
        arcs = _trajectory_arcs(orbit, _grid(start_tai_ns, stop_tai_ns, step_s), breaks_tai_ns)
    dated_tai_ns = int(arcs[0][0][0]) if dated_tai_ns is None else dated_tai_ns
    segments = tuple(_segment(identity, arc, frame_name(frame), earth) for arc in arcs)
    made = header(dated_tai_ns, comments, marks_of(identity))
    return with_message_id(Oem(header=made, segments=segments))


def to_opm(
    identity: Identity,
    orbit: OrbitEstimate,
    earth: Earth,
    *,
    frame: str = "EME2000",
    comments: Sequence[str] = (),
) -> Opm:
    """Return the state at the end of the tracking, with its covariance and the burns to come."""
    row, frame = orbit.epoch_index, frame_name(frame)
    tai_ns = int(orbit.tai_ns[row])
    turn = 1e-3 * earth.from_gcrf_matrix(frame, tai_ns)[0]
    x, y, z, x_dot, y_dot, z_dot = _trimmed(turn @ orbit.states[row]).tolist()
    opm = Opm(
        header=header(tai_ns, comments, marks_of(identity)),
        metadata=ccsds.OrbitMetadata(**_metadata(identity, frame)),
        state=ccsds.StateVector(
            epoch=utc_epoch(tai_ns), position_km=(x, y, z), velocity_km_s=(x_dot, y_dot, z_dot)
        ),
        spacecraft=_spacecraft(orbit.body, tai_ns),
        covariance=ccsds.Covariance.of(_trimmed(turn @ orbit.covariances[row] @ turn.T)),
        manoeuvres=tuple(
            ccsds.Manoeuvre(
                ignition=utc_epoch(burn.start_tai_ns),
                duration_s=burn.duration_s,
                delta_mass_kg=burn.delta_mass_kg if orbit.body.mass_kg else 0.0,
                ref_frame=burn.axes,
                delta_v_km_s=(dv[0] / 1e3, dv[1] / 1e3, dv[2] / 1e3),
            )
            for burn in orbit.body.manoeuvres
            if burn.start_tai_ns >= tai_ns and (dv := burn.delta_v_m_s)
        ),
    )
    return with_message_id(opm)


def to_omm(
    identity: Identity,
    elements: MeanElements,
    *,
    covariance: Floats | None = None,
    comments: Sequence[str] = (),
) -> Omm:
    """Return SGP4 elements, with the covariance of their TEME state at their epoch, in SI."""
    return with_message_id(_omm(identity, elements, covariance, comments))


def _omm(
    identity: Identity, elements: MeanElements, covariance: Floats | None, comments: Sequence[str]
) -> Omm:
    def degrees(angle_rad: float) -> float:
        return round(math.degrees(angle_rad) % 360, 11) % 360

    def trimmed(value: float) -> float:
        return float(_trimmed(np.array(value)))

    marks = marks_of(identity)
    set_number, revolution = marks.lineage.numbers_of(elements) if marks.lineage else (999, 0)
    # The readers of element sets take six decimals at most, and no second 60.
    epoch = utc_epoch((elements.epoch_tai_ns + 500) // 1000 * 1000)
    epoch = ccsds.Epoch(epoch.mjd + epoch.ns // DAY_NS, epoch.ns % DAY_NS)
    return Omm(
        header=header(elements.epoch_tai_ns, comments, marks),
        metadata=ccsds.OmmMetadata.for_sgp4(
            ascii_name(identity.name or identity.id), ascii_name(identity.designator or identity.id)
        ),
        elements=ccsds.MeanElements(
            epoch=epoch,
            mean_motion_rev_day=trimmed(elements.mean_motion_rad_s / REVOLUTION_A_DAY_RAD_S),
            eccentricity=trimmed(elements.eccentricity),
            inclination_deg=degrees(elements.inclination_rad),
            ra_of_asc_node_deg=degrees(elements.ascending_node_rad),
            arg_of_pericenter_deg=degrees(elements.argument_of_perigee_rad),
            mean_anomaly_deg=degrees(elements.mean_anomaly_rad),
        ),
        tle=ccsds.TleParameters(
            ephemeris_type=0,
            classification_type=tle_letter(marks.classification),
            norad_cat_id=identity.catalogue_number or marks.analyst_number or 0,
            element_set_no=set_number,
            rev_at_epoch=revolution,
            bstar_per_earth_radius=float(elements.bstar),
            mean_motion_dot_rev_day2=trimmed(
                elements.mean_motion_dot_rad_s2 * 86_400**2 / math.tau
            ),
            mean_motion_ddot_rev_day3=trimmed(
                elements.mean_motion_ddot_rad_s3 * 86_400**3 / math.tau
            ),
        ),
        covariance=None if covariance is None else ccsds.Covariance.of(_trimmed(1e-6 * covariance)),
    )


def to_tle(identity: Identity, elements: MeanElements) -> str:
    """Return a TLE under its name. With no catalogue or analyst number, it has 00000."""
    omm = _omm(identity, elements, None, ())
    name = identity.name if identity.catalogue_number else identity.id
    metadata = ccsds.OmmMetadata.for_sgp4(name, identity.designator)
    lines = ccsds.write(dataclasses.replace(omm, metadata=metadata), "tle").text.splitlines()
    # A prior that is kept keeps its very lines, unless its marking or its names have changed.
    lineage = marks_of(identity).lineage
    given = lineage.lines if lineage and lineage.elements == elements else ()
    if given and list(tle_lines(read_tle_lines(*given))) == lines[-2:]:
        lines[-2:] = given
    return "\n".join([*lines, ""])


def as_ephemeris(orbit: OrbitEstimate) -> Ephemeris:
    """Return an estimate as something to interpolate, with a segment between manoeuvres."""
    cuts = [0, *(np.flatnonzero(np.diff(orbit.tai_ns) == 0) + 1), len(orbit.tai_ns)]
    return Ephemeris(
        tuple(
            EphemerisSegment(
                tai_ns=orbit.tai_ns[start:stop],
                states=orbit.states[start:stop],
                method="lagrange" if stop - start > _DEGREE else "hermite",
                degree=_DEGREE,
                covariance_tai_ns=orbit.tai_ns[start:stop],
                covariances=orbit.covariances[start:stop],
            )
            for start, stop in pairwise(cuts)
        )
    )


def _trimmed(values: Floats) -> Floats:
    """Keep 14 or 15 digits: the rest is rounding, and the standard allows no more than 16."""
    scale = _TRIMMING_SCALES.take(np.frexp(values)[1] + 330, mode="clip")
    return np.asarray(np.rint(values * scale) / scale)


def _grid(start_tai_ns: int, stop_tai_ns: int, step_s: float | None) -> Ints:
    step_s = _DEFAULT_STEP_S if step_s is None else step_s
    if stop_tai_ns < start_tai_ns:
        cause = f"The window from {format_utc(start_tai_ns)} ends before it starts"
        raise OrbfuseError("WINDOW_EMPTY", cause, "Give a later end")
    if not 1e-3 <= step_s <= 1e9 or (stop_tai_ns - start_tai_ns) / 1e9 / step_s > MOST_STATES:
        cause = f"A step of {step_s:g} s is out of range, or gives over {MOST_STATES:,} states"
        remedy = "Give a longer step, of at least a millisecond, or a shorter window"
        raise OrbfuseError("STEP_INVALID", cause, remedy)
    steps = np.arange(start_tai_ns, stop_tai_ns, round(step_s * 1e9), dtype=np.int64)
    return np.append(steps, stop_tai_ns)


def _within(grid: Ints, first: int, last: int) -> Ints:
    """Return two ends, and the times of a grid between them that do not crowd either."""
    margin = _CROWDED_SHARE * np.diff(grid).max(initial=0)
    inner = grid[(grid - first > margin) & (last - grid > margin)]
    return np.unique(np.concatenate([[first], inner, [last]]))


def _ephemeris_arcs(
    ephemeris: Ephemeris, start_tai_ns: int | None, stop_tai_ns: int | None, step_s: float | None
) -> list[Arc]:
    start = ephemeris.first_tai_ns if start_tai_ns is None else start_tai_ns
    stop = ephemeris.last_tai_ns if stop_tai_ns is None else stop_tai_ns
    ephemeris.states(np.array([start, stop]))  # Refuses a window that it does not reach.
    grid, arcs = _grid(start, stop, step_s), list[Arc]()
    for segment in sorted(ephemeris.segments, key=lambda segment: segment.first_tai_ns):
        done = int(arcs[-1][0][-1]) if arcs else start
        first, last = max(done, segment.first_tai_ns), min(stop, segment.last_tai_ns)
        if first < last or (first == last == start == stop and not arcs):
            times = _within(grid, first, last)
            arcs.append((times, segment.interpolate(times), segment.covariances_at(times)))
    return arcs or [(grid[:1], ephemeris.states(grid[:1]), None)]


def _trajectory_arcs(orbit: Trajectory, grid: Ints, breaks_tai_ns: Sequence[int]) -> list[Arc]:
    inner = sorted({time for time in breaks_tai_ns if grid[0] < time < grid[-1]})
    arcs: list[Arc] = []
    for first, last in pairwise([int(grid[0]), *inner, int(grid[-1])]):
        times = _within(grid, first, last)
        # The state at the very time of an impulse is the one before it.
        asked = times + np.isin(times, breaks_tai_ns) * (times == first) * (first < last)
        arcs.append((times, orbit.states(asked), None))
    return arcs


def _segment(identity: Identity, arc: Arc, frame: str, earth: Earth) -> OemSegment:
    tai_ns, states, covariances = arc
    epochs, turn = utc_epochs(tai_ns), 1e-3 * earth.from_gcrf_matrix(frame, tai_ns)
    written = np.einsum("nij,nj->ni", turn, states)
    blocks: Sequence[OemCovariance] = ()
    if covariances is not None:
        rows, columns = np.tril_indices(6)
        turned = turn @ covariances @ np.ascontiguousarray(turn.mT)
        triangles = _trimmed(turned.reshape(-1, 36).take(6 * rows + columns, axis=1))
        known = np.flatnonzero(np.isfinite(triangles).all(axis=1))
        blocks = CovarianceColumns(epochs=epochs[known], lower_triangles=triangles[known])
    enough = len(tai_ns) > _DEGREE
    return OemSegment(
        metadata=ccsds.OemMetadata(
            **_metadata(identity, frame),
            start_time=epochs[0],
            stop_time=epochs[-1],
            interpolation="LAGRANGE" if enough else "HERMITE",
            interpolation_degree=_DEGREE if enough else min(_DEGREE, 2 * len(tai_ns) - 1),
        ),
        states=ccsds.OemStates(
            epochs=epochs,
            # A micrometre, and a nanometre a second.
            position_km=written[:, :3].round(9),
            velocity_km_s=written[:, 3:].round(12),
        ),
        covariances=blocks,
    )


def _metadata(identity: Identity, frame: str) -> dict[str, Any]:
    """OBJECT_ID is for the designator, so a comment carries the id if no keyword does."""
    own = ascii_name(identity.id)
    name, label = ascii_name(identity.name) or own, identity.designator or own
    aliases = () if own in (name, label) else (own,)
    return {
        "comments": Notes(aliases=aliases).comments(),
        "object_name": name,
        "object_id": label,
        "center_name": "EARTH",
        "ref_frame": frame,
        "time_system": "UTC",
    }


def _spacecraft(body: Body, tai_ns: int) -> ccsds.SpacecraftParameters | None:
    """Only area times coefficient over mass moves an orbit, and so only that is known."""
    burnt_kg = sum(burn.delta_mass_kg for burn in body.manoeuvres if burn.start_tai_ns < tai_ns)
    radiation, drag = (
        None if per_kg is None else round(max(float(per_kg), 0.0) * (body.mass_kg or 1.0), 12)
        for per_kg in (body.radiation_m2_kg, body.drag_m2_kg)
    )
    if radiation is None and drag is None and not body.mass_kg and not body.manoeuvres:
        return None
    comments = ["Each area is multiplied by its coefficient"]
    if not body.mass_kg:
        comments.append("The mass is not known: the areas are those of one kilogram")
    return ccsds.SpacecraftParameters(
        comments=tuple(comments),
        mass_kg=body.mass_kg + burnt_kg if body.mass_kg else 1.0,
        solar_rad_area_m2=radiation,
        solar_rad_coeff=None if radiation is None else 1.0,
        drag_area_m2=drag,
        drag_coeff=None if drag is None else 1.0,
    )

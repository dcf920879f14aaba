"""An OCM as the messages that the jobs take: an OEM, or an OPM if it has a single state.

An OEM has no keyword for mass, areas or manoeuvres. They travel as an OPM in its comments, and so
survive being stored.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

import orbfuse_ccsds as ccsds
from orbfuse_ccsds import Epochs, Message, Ocm, OcmCovariances, OcmTrajectory, Oem, OemSegment, Opm
from orbfuse_ccsds.elapsed import seconds_since
from orbfuse_ccsds.foreign.ephemeris import derivative, largest_sigma_m
from orbfuse_ccsds.log import Log
from orbfuse_ccsds.ocm_rows import matrices_of, states_of
from orbfuse_ccsds.writer.entries import values_of
from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.dynamics.elements import from_equinoctial, from_keplerian, true_anomaly_rad
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2
from orbfuse_fusion.exchange.ocm_manoeuvres import PROPOSED, is_same_frame, manoeuvres_of

History = tuple[OcmCovariances, Epochs, Floats]

_CARRIED = "orbfuse: opm: "
_UNUSED = {
    "UNCERTAINTY": "the coefficient gets the usual sigma",
    "AREA_ALONG_OEB": "only DRAG_CONST_AREA and SRP_CONST_AREA count",
}
_OF_EPOCH = ("TOE_EARTH", "MOE_EARTH", "TEMEOFEPOCH")
_OF_AN_ELLIPSE = ("KEPLERIAN", "KEPLERIANMEAN", "EQUINOCTIAL", "EQUINOCTIALMOD")
_EARTH_FIXED = ("ITRF", "EFG", "GTOD", "FIXED", "WGS", "TDR", "GRC", "TIRS")


def as_orbits(messages: Iterable[Message], warnings: list[ccsds.Problem]) -> list[Message]:
    """Return the messages with each OCM replaced. What is not used of one is warned of."""
    found = []
    for message in messages:
        if isinstance(message, Ocm):
            log = Log(message.source)
            with np.errstate(all="ignore"):
                found += _orbits(message, log)
            warnings += log.warnings()
        else:
            found.append(message)
    return found


def carrying(oem: Oem, opm: Opm) -> Oem:
    """Return an ephemeris with the spacecraft and the manoeuvres of a state in its comments."""
    if not (opm.spacecraft or opm.manoeuvres):
        return oem
    about = replace(opm.metadata, comments=(), object_name="SAME", object_id="SAME")
    bare = replace(opm, header=ccsds.Header(), metadata=about, covariance=None)
    comments = tuple(_CARRIED + line for line in ccsds.write(bare).text.splitlines() if line)
    *others, last = oem.segments
    return replace(oem, segments=(*others, replace(last, comments=(*last.comments, *comments))))


def carried(segments: Sequence[OemSegment]) -> Opm | None:
    """Return the spacecraft and the manoeuvres of the last OCM that some segments came from."""
    for segment in reversed(segments):
        if lines := [c.removeprefix(_CARRIED) for c in segment.comments if c.startswith(_CARRIED)]:
            message = ccsds.read_bytes("\n".join(lines).encode()).messages[0]
            return message if isinstance(message, Opm) else None
    return None


def _orbits(ocm: Ocm, log: Log) -> list[Message]:
    real = [block for block in ocm.trajectories if block.basis not in PROPOSED]
    segments = []
    for block, histories in zip(ocm.trajectories, _histories(ocm), strict=True):
        if real and block.basis in PROPOSED:
            _left_out(f"a {block.basis} trajectory stands beside others", block, log)
        elif segment := _segment(ocm, block, histories, log):
            segments.append(segment)
    if not segments:
        log.warn("DATA_MISSING", "the OCM has no trajectory that can be used", "", ocm.line)
        return []
    first = min(segments, key=lambda segment: segment.metadata.start_time)
    opm = _first_state(ocm, first, log)
    if len(segments) == len(first.states) == 1:
        return [opm]
    oem = Oem(header=ocm.header, segments=tuple(segments), source=ocm.source, line=ocm.line)
    return [carrying(oem, opm)]


def _left_out(why: str, block: OcmTrajectory | OcmCovariances, log: Log) -> None:
    remedy = "Give osculating CARTPV states and covariances, in one frame"
    log.warn("LEFT_OUT", f"{why}, and is not used", remedy, block.line)


def _segment(
    ocm: Ocm, block: OcmTrajectory, histories: Sequence[History], log: Log
) -> OemSegment | None:
    about = ocm.metadata
    epochs, values = states_of(block, about, Log())
    if block.orb_averaging not in (None, "OSCULATING"):
        _left_out(f"a trajectory has mean elements of {block.orb_averaging}", block, log)
        return None
    if block.elements == "CARTP":
        seconds = seconds_since(epochs[0], epochs, about.time_system)
        velocities = derivative(seconds, values) if len(values) > 1 else values * np.nan
        states = np.hstack([values, velocities])
    else:
        states = _cartesian(values, block, ocm)
    if not np.isfinite(states).all():
        _left_out(
            f"a trajectory of {block.elements} in {block.ref_frame} gives no states", block, log
        )
        return None
    covariances, sigma_m = _covariances(ocm, block, histories, epochs, values, log)
    names = (about.object_designator or "", *(about.alternate_names or "").split(","))
    aliases = tuple(filter(None, map(str.strip, names)))
    notes = ccsds.Notes(
        aliases=aliases,
        prediction=block.basis in ("PREDICTED", "OPERATIONAL", *PROPOSED),
        velocities_derived=block.elements == "CARTP",
        position_sigma_m=sigma_m,
    )
    start, stop = epochs.span()
    designator = about.international_designator or "UNKNOWN"
    metadata = ccsds.OemMetadata(
        comments=(*about.comments, *notes.comments()),
        object_name=about.object_name or "UNKNOWN",
        object_id=designator if designator != "UNKNOWN" else about.object_designator or designator,
        center_name=block.center_name,
        ref_frame=block.ref_frame,
        ref_frame_epoch=block.frame_epoch
        or (about.epoch_tzero if block.ref_frame in _OF_EPOCH else None),
        time_system=about.time_system,
        start_time=start,
        useable_start_time=block.useable_start_time
        and min(max(block.useable_start_time, start), stop),
        useable_stop_time=block.useable_stop_time
        and max(min(block.useable_stop_time, stop), start),
        stop_time=stop,
        interpolation=block.interpolation if block.interpolation_degree else None,
        interpolation_degree=block.interpolation_degree if block.interpolation else None,
    )
    columns = ccsds.OemStates(
        epochs=epochs,
        position_km=states[:, :3],
        velocity_km_s=states[:, 3:],
        line=np.array(block.row_lines) if block.row_lines else None,
    )
    return OemSegment(metadata=metadata, states=columns, covariances=covariances, line=block.line)


def _cartesian(values: Floats, block: OcmTrajectory, ocm: Ocm) -> Floats:
    """Return the states of elements as SANA's registry defines them, in km; else NaN."""
    kind, nothing = block.elements, np.full((len(values), 6), np.nan)
    if kind in ("CARTPV", "CARTPVA"):
        return values[:, :6]
    if kind == "ADBARV":
        # The flight path angle is from the vertical, and the azimuth east of north.
        ra, dec, path, azimuth = np.radians(values[:, :4]).T[..., None]
        up = np.hstack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
        east = np.hstack([-np.sin(ra), np.cos(ra), 0 * ra])
        level = np.sin(azimuth) * east + np.cos(azimuth) * np.cross(up, east)
        way = np.cos(path) * up + np.sin(path) * level
        return np.hstack([values[:, 4:5] * up, values[:, 5:6] * way])
    if kind not in _OF_AN_ELLIPSE or block.ref_frame.startswith(_EARTH_FIXED):
        return nothing
    gm = (ocm.perturbations and ocm.perturbations.gm_km3_s2) or EARTH_GM_M3_S2 / 1e9
    if kind.startswith("KEPLERIAN"):
        elements = np.column_stack([values[:, :2], np.radians(values[:, 2:])])
        if kind == "KEPLERIANMEAN":
            elements[:, 5] = true_anomaly_rad(elements[:, 5], elements[:, 1])
        return from_keplerian(elements, gm)
    size, along, across, longitude, chi, psi, retrograde = values.T
    if (retrograde < 0).any():
        return nothing
    if kind == "EQUINOCTIAL":
        return from_equinoctial(
            np.stack([size, along, across, psi, chi, np.radians(longitude)], 1), gm
        )
    e, apse, node = np.hypot(along, across), np.arctan2(across, along), np.arctan2(chi, psi)
    angles = 2 * np.arctan(np.hypot(chi, psi)), node, apse - node, np.radians(longitude) - apse
    return from_keplerian(np.stack([size / (1 - e**2), e, *angles], 1), gm)


def _covariances(
    ocm: Ocm,
    trajectory: OcmTrajectory,
    histories: Sequence[History],
    epochs: Epochs,
    values: Floats,
    log: Log,
) -> tuple[tuple[ccsds.OemCovariance, ...], float | None]:
    """Return a trajectory's covariances, and the largest sigma of those of positions alone."""
    sigmas_m, rows = [], {epoch: row for row, epoch in enumerate(epochs)}
    found: dict[ccsds.Epoch, ccsds.OemCovariance] = {}
    for block, times, matrices in _within(histories, epochs):
        if any(scale not in (None, 1) for scale in (block.scale_min, block.scale_max)):
            cause = "a covariance is used as it stands, without its COV_SCALE_MIN and _MAX"
            log.warn("KEYWORD_UNUSED", cause, "Scale it if it is to count so", block.line)
        if block.elements == "CARTP":
            sigmas_m.append(largest_sigma_m(matrices) or 0.0)
            _left_out("a covariance of positions alone gives only its largest sigma", block, log)
            continue
        alike = (block.elements, block.ref_frame) == (trajectory.elements, trajectory.ref_frame)
        if not is_same_frame(block.ref_frame, block.frame_epoch, trajectory):
            _left_out("a covariance is in a frame of another epoch", block, log)
            continue
        if not block.elements.startswith("CARTPV"):
            if not alike or any(time not in rows for time in times):
                _left_out(f"a covariance of {block.elements} has no state of its kind", block, log)
                continue
            turn = _jacobians(values[[rows[time] for time in times]], trajectory, ocm)
            matrices = turn @ matrices[:, :6, :6] @ turn.mT
        for time, matrix in zip(times, matrices[:, :6, :6], strict=True):
            if matrix.any() and np.isfinite(matrix).all():
                found.setdefault(time, ccsds.OemCovariance.of(time, matrix, block.ref_frame))
    return tuple(found[time] for time in sorted(found)), max(sigmas_m, default=0.0) or None


def _histories(ocm: Ocm) -> list[list[History]]:
    """Return the covariances that may be of each trajectory: its own block, if each has one."""
    read = [(block, *matrices_of(block, ocm.metadata, Log())) for block in ocm.covariances]

    def starts(blocks: Sequence[OcmTrajectory | OcmCovariances]) -> list[str]:
        return [block.rows[0].partition(" ")[0] for block in blocks]

    if starts(ocm.covariances) == starts(ocm.trajectories):
        return [[history] for history in read]
    return [read] * len(ocm.trajectories)


def _within(histories: Sequence[History], epochs: Epochs) -> Iterator[History]:
    start, stop = epochs.span()
    for block, times, matrices in histories:
        inside = (times.mjd > start.mjd) | ((times.mjd == start.mjd) & (times.ns >= start.ns))
        inside &= (times.mjd < stop.mjd) | ((times.mjd == stop.mjd) & (times.ns <= stop.ns))
        if inside.any():
            yield block, times[inside], matrices[inside]


def _jacobians(values: Floats, block: OcmTrajectory, ocm: Ocm) -> Floats:
    """Return the derivatives of states by their first six elements, shape (n, 6, 6)."""
    steps = 1e-6 * np.eye(values.shape[1])[:6]
    changes = [
        _cartesian(values + s, block, ocm) - _cartesian(values - s, block, ocm) for s in steps
    ]
    return np.stack(changes, axis=-1) / 2e-6


def _first_state(ocm: Ocm, segment: OemSegment, log: Log) -> Opm:
    about, physical, states = segment.metadata, ocm.physical or ccsds.OcmPhysical(), segment.states
    row = int(states.epochs.argsort()[0])
    spacecraft = ccsds.SpacecraftParameters(
        mass_kg=_positive(physical.wet_mass_kg),
        solar_rad_area_m2=_positive(physical.srp_const_area_m2),
        solar_rad_coeff=_positive(physical.solar_rad_coeff),
        drag_area_m2=_positive(physical.drag_const_area_m2),
        drag_coeff=_positive(physical.drag_coeff_nom),
    )
    for keyword, _ in values_of(physical):
        if instead := next((how for name, how in _UNUSED.items() if name in keyword.name), None):
            log.warn("KEYWORD_UNUSED", f"{keyword.name} is not used: {instead}", "", ocm.line)
    known = [c for c in segment.covariances if c.epoch == about.start_time]
    x, y, z = states.position_km[row].tolist()
    x_dot, y_dot, z_dot = states.velocity_km_s[row].tolist()
    trajectory = next(block for block in ocm.trajectories if block.ref_frame == about.ref_frame)
    return Opm(
        header=ocm.header,
        metadata=ccsds.OrbitMetadata(
            comments=about.comments,
            object_name=about.object_name,
            object_id=about.object_id,
            center_name=about.center_name,
            ref_frame=about.ref_frame,
            ref_frame_epoch=about.ref_frame_epoch,
            time_system=about.time_system,
        ),
        state=ccsds.StateVector(
            epoch=about.start_time, position_km=(x, y, z), velocity_km_s=(x_dot, y_dot, z_dot)
        ),
        spacecraft=None if spacecraft == ccsds.SpacecraftParameters() else spacecraft,
        covariance=ccsds.Covariance.of(known[0].matrix, known[0].ref_frame) if known else None,
        manoeuvres=manoeuvres_of(ocm, trajectory, about.start_time, log),
        source=ocm.source,
        line=ocm.line,
    )


def _positive(value: float | None) -> float | None:
    """Leave out a negative value, of which reading has warned."""
    return None if value is None or value < 0 else value

"""TDMs with a segment for each beam of a parked array, as BIRALES writes them.

Such a segment's angles are its beam's centre and never change. What it measures is the echo's
strength, as ``PC_N0``, and its Doppler shift.
"""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from orbfuse_ccsds import OrbfuseError, Tdm, TdmSegment
from orbfuse_ccsds.messages.tdm import DATA_CODES
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.time import SECOND_NS
from orbfuse_fusion.exchange.epochs import times_of
from orbfuse_fusion.measurements.sensors import Sensor
from orbfuse_fusion.planning.stations import Station
from orbfuse_fusion.radar.beams import Beams, unit_vectors

# An object crosses the beams in seconds.
_PASS_GAP_NS = 30 * SECOND_NS
_LEAST_STILL = 3
_OF_THE_BEAM = [DATA_CODES[keyword] for keyword in ("ANGLE_1", "ANGLE_2", "PC_N0")]
_MEASURED = [
    code
    for keyword, code in DATA_CODES.items()
    if keyword.startswith(("RANGE", "DOPPLER_IN", "RECEIVE_FREQ"))
]
_LAYOUT = ("pointing_azimuth", "beam_across", "beam_along")


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class BeamSegment:
    """One beam's share of a pass.

    Attributes:
        place: Of its message among those given, and of the segment in that.
        centre_deg: Its two angles.
        tags_ns: Of its strengths, shape (n,).
    """

    place: tuple[int, int]
    segment: TdmSegment
    centre_deg: tuple[float, float]
    tags_ns: Ints
    strength_db: Floats


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class BeamPass:
    """One object's transit, whatever messages its beams came in.

    Attributes:
        centres_deg: Of the beams that it lit, shape (beams, 2).
        tags_ns: Ascending, shape (n,).
        strength_db: NaN where a beam has no record, shape (n, beams).
        loudest: Which of the segments heard it best at each time.
    """

    segments: Sequence[BeamSegment]
    centres_deg: Floats
    tags_ns: Ints
    strength_db: Floats
    loudest: Ints

    def without_beams(self, index: int) -> TdmSegment:
        """Return a segment with just the ranges and frequencies that no other beam heard better.

        All beams see one line of one spectrum, so their copies of it are one measurement.
        """
        segment = self.segments[index].segment
        records, metadata = segment.records, segment.metadata
        tags_ns = times_of(records.epochs, metadata.time_system)
        at = np.searchsorted(self.tags_ns, tags_ns).clip(max=len(self.tags_ns) - 1)
        copied = (self.tags_ns[at] == tags_ns) & (self.loudest[at] != index)
        unwanted = np.isin(records.code, _OF_THE_BEAM) | (copied & np.isin(records.code, _MEASURED))
        if metadata.integration_interval_s and metadata.integration_ref is None:
            metadata = dataclasses.replace(metadata, integration_ref="MIDDLE")
        return dataclasses.replace(segment, metadata=metadata, records=records.take(~unwanted))


def beam_passes(tdms: Sequence[Tdm], sensors: Sequence[Sensor]) -> Iterator[BeamPass]:
    """Find the passes that are written beam by beam. Other tracking is left alone."""
    arrays = {sensor.id.casefold() for sensor in sensors if sensor.beam_across_rad}
    by_parties = defaultdict(list)
    for number, tdm in enumerate(tdms):
        for place, segment in enumerate(tdm.segments):
            if beam := _as_beam(segment, (number, place)):
                metadata = segment.metadata
                names = [metadata.participants.get(index, "") for index in metadata.path or ()]
                names = names or sorted(metadata.participants.values())
                by_parties[*(name.casefold() for name in names)].append(beam)
    for parties, beams in by_parties.items():
        beams.sort(key=lambda beam: (beam.tags_ns.min(), beam.centre_deg))
        ends_ns = np.maximum.accumulate([beam.tags_ns.max() for beam in beams])
        starts_ns = np.array([beam.tags_ns.min() for beam in beams])
        cuts = np.flatnonzero(starts_ns[1:] > ends_ns[:-1] + _PASS_GAP_NS) + 1
        for rows in np.split(np.arange(len(beams)), cuts):
            found = _gathered([beams[row] for row in rows])
            counts = np.isfinite(found.strength_db).sum(axis=0)
            # A dish that follows a geostationary object also has still angles, but only one pair
            # at a time, and keeps it for longer than a pass through an array's beams lasts.
            at_once = (np.isfinite(found.strength_db).sum(axis=1) > 1).any()
            if at_once or (arrays.intersection(parties) and counts.max() >= _LEAST_STILL):
                yield found


def layout(found: BeamPass, station: Station) -> Beams:
    """Return a pass's beams by the sensors file, or refuse with what that lacks.

    Without the pointing's elevation, the element's pattern cannot be placed. The track fit then
    allows for any, and nothing tells grating lobes apart.
    """
    own, sender = station.receiver.sensor, station.transmitter.sensor
    lobes = np.array([own.lobe_across_rad or 0.0, own.lobe_along_rad or 0.0])
    needed = _LAYOUT + ("pointing_elevation", "field_across", "field_along") * bool(lobes.any())
    if missing := [f"{name}_deg" for name in needed if getattr(own, f"{name}_rad") is None]:
        cause = f"the sensors file gives {own.id} no {', '.join(missing)}"
        raise OrbfuseError("BEAM_LAYOUT_MISSING", cause, "Fill them in; see docs/radar.md")
    if (kind := found.segments[0].segment.metadata.angle_type) != "AZEL":
        cause = f"its beams' centres are {kind}, which a parked beam does not keep"
        raise OrbfuseError("BEAM_ANGLES_UNSUITED", cause, "Write them with ANGLE_TYPE = AZEL")
    centres, azimuth = unit_vectors(np.radians(found.centres_deg)), own.pointing_azimuth_rad or 0.0
    east, north, up = centres.mean(axis=0)
    lit_rad = math.atan2(up, east * math.sin(azimuth) + north * math.cos(azimuth))
    is_placed = own.pointing_elevation_rad is not None
    field = [
        width if is_placed and width else np.inf
        for width in (own.field_across_rad, own.field_along_rad)
    ]
    sent = sender.pointing_azimuth_rad, sender.pointing_elevation_rad
    beams = Beams(
        pointing_rad=np.array([azimuth, own.pointing_elevation_rad if is_placed else lit_rad]),
        centres=np.zeros((0, 2)),
        widths=np.array([own.beam_across_rad, own.beam_along_rad]),
        field=np.array(field),
        lobe_spacing=np.sin(lobes),
        transmitter_pointing_rad=np.array(sent)
        if station.is_bistatic and None not in sent
        else None,
    )
    if (centres @ beams.axes[2]).min() < math.cos(math.radians(40)):
        cause = f"its beams lie over 40° from the pointing that the sensors file gives {own.id}"
        raise OrbfuseError("BEAM_LAYOUT_WRONG", cause, "Check the pointing's azimuth and elevation")
    return dataclasses.replace(beams, centres=beams.places(centres))


def _as_beam(segment: TdmSegment, place: tuple[int, int]) -> BeamSegment | None:
    records = segment.records
    if DATA_CODES["PC_N0"] not in records.code:
        return None
    first, second = (records.select(keyword).value for keyword in ("ANGLE_1", "ANGLE_2"))
    if not (len(first) and len(second)) or np.ptp(first) or np.ptp(second):
        return None
    strengths = records.select("PC_N0")
    try:
        tags_ns = times_of(strengths.epochs, segment.metadata.time_system)
    except OrbfuseError:  # The normalisation says so.
        return None
    return BeamSegment(
        place=place,
        segment=segment,
        centre_deg=(float(first[0]), float(second[0])),
        tags_ns=tags_ns,
        strength_db=strengths.value,
    )


def _gathered(beams: Sequence[BeamSegment]) -> BeamPass:
    centres_deg, column = np.unique(
        [beam.centre_deg for beam in beams], axis=0, return_inverse=True
    )
    tags_ns = np.unique(np.concatenate([beam.tags_ns for beam in beams]))
    strength_db = np.full((len(tags_ns), len(centres_deg)), np.nan)
    best_db, loudest = np.full(len(tags_ns), -np.inf), np.zeros(len(tags_ns), dtype=np.int64)
    for index, beam in enumerate(beams):
        rows = np.searchsorted(tags_ns, beam.tags_ns)
        strength_db[rows, column[index]] = beam.strength_db
        better = beam.strength_db > best_db[rows]
        best_db[rows[better]], loudest[rows[better]] = beam.strength_db[better], index
    return BeamPass(
        segments=beams,
        centres_deg=centres_deg,
        tags_ns=tags_ns,
        strength_db=strength_db,
        loudest=loudest,
    )

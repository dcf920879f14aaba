"""The detect job: from a receiver's recording and its ranging to measurements."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from orbfuse_ccsds import Notes, Problem, Tdm, TdmSegment
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.time import SECOND_NS, format_utc
from orbfuse_fusion.errors import EstimationError
from orbfuse_fusion.exchange.provenance import header
from orbfuse_fusion.exchange.tracking_messages import to_tdm
from orbfuse_fusion.jobs.pass_tables import as_csv, utc_texts
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD
from orbfuse_fusion.measurements.table import Measurements, Observable, SignalPath
from orbfuse_fusion.planning.stations import Station
from orbfuse_fusion.radar.beams import Beams, Echo
from orbfuse_fusion.radar.echoes import Detection, find_echoes
from orbfuse_fusion.radar.recording import Recording
from orbfuse_fusion.radar.settings import DetectSettings
from orbfuse_fusion.radar.track import SkyTrack, reconstruct

_LEAST_RANGES = 4
# Ranges are an echo's if their rate and its Doppler shift agree to this, or to their noise.
_SAME_RATE_M_S = 50.0


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Found:
    """An echo, with the ranges that agree with it and its track, as far as there are any."""

    label: str
    echo: Echo
    ranges: Measurements | None
    track: SkyTrack | None
    beams: Beams | None


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Echoes:
    """All that a recording gave."""

    recording: Recording
    station: Station
    found: Sequence[Found]
    detection: Detection | None
    warnings: tuple[Problem, ...]


def detect(
    recording: Recording,
    station: Station,
    ranging: Measurements | None,
    settings: DetectSettings,
    *,
    label: str | None = None,
    warnings: Iterable[Problem] = (),
) -> Echoes:
    """Find the echoes, give each its ranges, and reconstruct its track.

    Args:
        label: The object that was expected. It names the strongest echo.
    """
    signal, detection, problems = recording.signal, None, list(warnings)
    wavelength_m, least_db = station.wavelength_m, station.receiver.sensor.min_snr_db

    def warn(reason: str, cause: str, remedy: str = "") -> None:
        problems.append(Problem(reason=reason, cause=cause, remedy=remedy, source=recording.source))

    if not isinstance(signal, Echo):
        detection = find_echoes(signal, wavelength_m, settings.false_alarm, least_db)
    lines = [signal] if isinstance(signal, Echo) else detection.echoes if detection else []
    echoes = [echo for echo in lines if np.isfinite(echo.doppler_hz).any()]
    if detection and len(echoes) < len(lines):
        warn("ECHO_WEAK", "A line was found that never reaches min_snr_db", "Lower it to list it")
    strongest = max(echoes, key=_peak_db, default=None)
    spare = [] if ranging is None else _range_tracks(ranging, station)
    found: list[Found] = []
    for echo in echoes:
        ranges, path_m = _ranges_of(echo, spare, station)
        name = format_utc(echo.tai_ns[0], 1).replace("-", "").replace(":", "")
        name = ranges.object_ids[ranges.object[0]] if ranges else f"ECHO-{name}"
        name = label if label and echo is strongest else name
        name += f"-{len(found) + 1}" * any(other.label == name for other in found)
        track = None
        if recording.beams is not None and len(recording.beams.centres) > 1:
            if path_m is None and ranging is not None:
                cause = (
                    f"The echo {name} has no angles, since no ranges agree with its Doppler shift"
                )
                warn("RANGING_MISSING", cause, "Check range_convention, or leave out --ranging")
            else:
                try:
                    track = reconstruct(echo, recording.beams, station, path_m, settings)
                except EstimationError as error:
                    warn(error.problem.reason, f"The echo {name} has {error.problem.cause}")
        found.append(
            Found(label=name, echo=echo, ranges=ranges, track=track, beams=recording.beams)
        )
    if left := (0 if ranging is None else len(ranging) - sum(len(f.ranges or ()) for f in found)):
        warn("RANGING_UNUSED", f"{left} measurements of the ranging belong to no echo")
    return Echoes(
        recording=recording,
        station=station,
        found=found,
        detection=detection,
        warnings=tuple(problems),
    )


def echoes_tdm(echoes: Echoes, earth: Earth, sources: Sequence[str] = ()) -> Tdm:
    """Return the Doppler shifts as range rates, with the ranges and the angles. Needs an echo."""
    station, segments = echoes.station, []
    for found in echoes.found:
        heard = np.isfinite(found.echo.doppler_hz)
        rates = _rates_m_s(found.echo, station)[heard] / station.legs
        tables = [
            station.table(
                found.label, found.echo.tai_ns[heard], Observable.RANGE_RATE, 1, value=rates
            )
        ]
        if found.ranges:
            labels = (found.label,) * len(found.ranges.object_ids)
            tables.append(dataclasses.replace(found.ranges, object_ids=labels))
        segments += [segment for table in tables for segment in to_tdm(table, earth).segments]
        if found.track:
            segments.append(angle_segment(found.label, found.track, station, earth))
    dated = max(int(found.echo.tai_ns[-1]) for found in echoes.found)
    return Tdm(
        header=header(dated, [f"Detected in {', '.join(sources)}"]), segments=tuple(segments)
    )


def angle_segment(label: str, track: SkyTrack, station: Station, earth: Earth) -> TdmSegment:
    """Return a track's two directions, with their sigma in a comment."""
    angles = station.table(label, track.tai_ns, Observable.AZEL, 1, value=track.angles_rad)
    (segment,) = to_tdm(angles, earth).segments
    stated = Notes(angle_sigma_arcsec=_sigma_arcsec(track)).comments()
    comments = ("Two points that stand for the whole track", *segment.metadata.comments, *stated)
    metadata = dataclasses.replace(segment.metadata, comments=comments)
    return dataclasses.replace(segment, metadata=metadata)


def echoes_csv(echoes: Echoes) -> str:
    """Return the Doppler shift and each beam's SNR against time. Needs an echo."""

    def cells(values: Floats) -> list[object]:
        return [value if math.isfinite(value) else None for value in values.round(2).tolist()]

    # The passes of a per-beam TDM each have their own beams.
    most = max(found.echo.snr_db.shape[1] for found in echoes.found)
    snr_db = np.vstack(
        [
            np.pad(one, ((0, 0), (0, most - one.shape[1])), constant_values=np.nan)
            for one in (found.echo.snr_db for found in echoes.found)
        ]
    )
    columns: dict[str, Sequence[object]] = {
        "object": [found.label for found in echoes.found for _ in found.echo.tai_ns],
        "time": utc_texts(np.concatenate([found.echo.tai_ns for found in echoes.found])),
        "doppler_hz": cells(np.concatenate([found.echo.doppler_hz for found in echoes.found])),
        "snr_db": cells(np.fmax.reduce(snr_db, axis=1)),
    }
    return as_csv(
        columns | {f"beam_{beam}_snr_db": cells(column) for beam, column in enumerate(snr_db.T)}
    )


def summarise_echoes(echoes: Echoes) -> dict[str, Any]:
    """Return what ``--json`` prints."""
    return {
        "receiver": echoes.station.id,
        "echoes": [_entry(found, echoes.station) for found in echoes.found],
        "steady_lines": echoes.detection.steady_lines if echoes.detection else 0,
        "warnings": [str(warning) for warning in echoes.warnings],
    }


def _entry(found: Found, station: Station) -> dict[str, Any]:
    echo, track = found.echo, found.track
    heard = np.isfinite(echo.doppler_hz)
    tai_ns = echo.tai_ns[heard]
    seconds = (tai_ns - tai_ns.mean()) / 1e9
    drift = seconds @ echo.doppler_hz[heard] / (seconds @ seconds) if len(tai_ns) > 1 else None
    lit = echo.snr_db > station.receiver.sensor.min_snr_db + 3
    return {
        "object": found.label,
        "start": format_utc(tai_ns[0]),
        "end": format_utc(tai_ns[-1]),
        "samples": len(tai_ns),
        "doppler_hz": round(float(echo.doppler_hz[heard].mean()), 1),
        "drift_hz_s": None if drift is None else round(float(drift), 2),
        "peak_snr_db": round(_peak_db(echo), 1),
        "beams_lit": int(lit.any(axis=0).sum()),
        "ranges": len(found.ranges or ()),
        "track": track
        and {
            "times": utc_texts(track.tai_ns),
            "azimuth_deg": np.degrees(track.angles_rad[:, 0]).round(5).tolist(),
            "elevation_deg": np.degrees(track.angles_rad[:, 1]).round(5).tolist(),
            "receiver_range_km": (track.ranges_m / 1e3).round(3).tolist(),
            "angle_sigma_arcsec": _sigma_arcsec(track),
            "scatter_db": round(track.scatter_db, 2),
        },
    }


def _sigma_arcsec(track: SkyTrack) -> float:
    return float(f"{track.sigma_rad / ARCSECOND_RAD:.3g}")


def _peak_db(echo: Echo) -> float:
    return float(np.nanmax(echo.snr_db, initial=-99))


def _rates_m_s(echo: Echo, station: Station) -> Floats:
    """Return the rate of the whole path."""
    return -echo.doppler_hz * station.wavelength_m


def _range_tracks(ranging: Measurements, station: Station) -> list[Measurements]:
    """Return each object's ranges of this radar, in order of time."""
    ids = np.array([sensor.id for sensor in ranging.sensors])
    sender = np.where(ranging.path == SignalPath.BISTATIC, ranging.transmitter, ranging.sensor)
    ours = (ids[ranging.sensor] == station.id) & (ids[sender] == station.transmitter.sensor.id)
    ours &= (ranging.observable == Observable.RANGE) & (ranging.path >= SignalPath.TWO_WAY)
    table = ranging.take(ours)
    return [table.take(rows) for rows in table.rows_by_object().values()]


class _Path:
    """The signal's whole path against time: the root of a polynomial, as in straight flight."""

    def __init__(self, ranges: Measurements, legs: int) -> None:
        self._origin = int(ranges.tai_ns[0])
        seconds, squares = (ranges.tai_ns - self._origin) / 1e9, (legs * ranges.value[:, 0]) ** 2
        degree = 2 if np.ptp(seconds) < 30 else min(4, len(np.unique(seconds)) - 2)
        misses = np.abs(Polynomial.fit(seconds, squares, degree)(seconds) - squares)
        kept = misses <= 8 * np.median(misses)
        kept |= len(np.unique(seconds[kept])) <= degree
        self._square = Polynomial.fit(seconds[kept], squares[kept], degree)

    def __call__(self, tai_ns: Ints) -> Floats:
        return np.asarray(np.sqrt(np.abs(self._square((tai_ns - self._origin) / 1e9))))

    def rates_m_s(self, tai_ns: Ints) -> Floats:
        return np.asarray(self._square.deriv()((tai_ns - self._origin) / 1e9) / (2 * self(tai_ns)))


def _ranges_of(
    echo: Echo, spare: list[Measurements], station: Station
) -> tuple[Measurements | None, _Path | None]:
    """Take from the spare tracks the ranges whose rate is the echo's, with a curve through them."""
    heard = np.isfinite(echo.doppler_hz)
    rates_m_s, tai_ns = _rates_m_s(echo, station)[heard], echo.tai_ns[heard]
    for place, table in enumerate(spare):
        during = (table.tai_ns > tai_ns[0] - SECOND_NS) & (table.tai_ns < tai_ns[-1] + SECOND_NS)
        if len(np.unique(table.tai_ns[during])) < _LEAST_RANGES:
            continue
        own = table.take(during)
        path = _Path(own, station.legs)
        both = (tai_ns >= own.tai_ns[0]) & (tai_ns <= own.tai_ns[-1])
        noise_m_s = 4 * station.legs * own.sigma.mean() / (np.ptp(own.tai_ns) / 1e9)
        misses_m_s = np.abs(path.rates_m_s(tai_ns[both]) - rates_m_s[both])
        if both.any() and np.median(misses_m_s) < _SAME_RATE_M_S + noise_m_s:
            spare[place] = table.take(~during)
            return own, path
    return None, None

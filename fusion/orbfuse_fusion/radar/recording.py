"""The layout of a receiver's recording: named arrays, as an NPZ or an HDF5 file holds them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from orbfuse_ccsds import MessageError, OrbfuseError
from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.earth.time import parse_utc
from orbfuse_fusion.radar.beams import Beams, Echo, Spectrograms

KEYS = (
    *("receiver", "start", "time_s", "power", "offset_hz", "snr_db", "doppler_hz"),
    *("pointing_deg", "beams_deg", "beamwidth_deg", "field_deg", "lobe_spacing_deg"),
    "transmitter_pointing_deg",
)
_LEAST_AXIS = 16


@dataclass(frozen=True, slots=True, eq=False)
class Recording:
    """Spectrograms, or the echo that a back end found in them, and the beams if they are known."""

    receiver: str
    signal: Spectrograms | Echo
    beams: Beams | None
    source: str


def read_recording(arrays: Mapping[str, Any], source: str) -> Recording:
    """Check the arrays of a file, or refuse them."""
    file = _Arrays(arrays, source)
    seconds = file.numbers("time_s", None)
    if not len(seconds) or (np.diff(seconds) < 1e-6).any() or np.abs(seconds).max() > 1e7:
        raise file.refusal("time_s must ascend, in seconds from start")
    try:
        tai_ns = parse_utc(file.text("start")) + np.rint(seconds * 1e9).astype(np.int64)
    except OrbfuseError as error:
        raise file.refusal(error.problem.cause) from None
    signal: Spectrograms | Echo
    if "power" not in arrays and "snr_db" in arrays:
        snr_db = file.numbers("snr_db", None, len(seconds), gaps=True)
        doppler_hz = file.numbers("doppler_hz", len(seconds), gaps=True)
        signal, count = Echo(tai_ns=tai_ns, doppler_hz=doppler_hz, snr_db=snr_db.T), len(snr_db)
    else:
        offset_hz = file.numbers("offset_hz", None)
        power = file.numbers("power", None, len(seconds), len(offset_hz))
        for name, steps in (("time_s", np.diff(seconds)), ("offset_hz", np.diff(offset_hz))):
            if len(steps) < _LEAST_AXIS - 1 or not np.ptp(steps) < 0.02 * abs(steps.mean()):
                raise file.refusal(f"{name} must have {_LEAST_AXIS} values or more, on even steps")
        if np.abs(offset_hz).min() > 1e7:
            raise file.refusal("offset_hz must count from the carrier, not from zero")
        if power.min() < 0:
            raise file.refusal("power must be linear, not in decibels, and so never negative")
        up = slice(None, None, 1 if offset_hz[1] > offset_hz[0] else -1)
        signal = Spectrograms(tai_ns=tai_ns, offset_hz=offset_hz[up], power=power[..., up])
        count = len(power)
    beams = read_beams(arrays, source, count) if "beams_deg" in arrays else None
    return Recording(file.text("receiver"), signal, beams, source)


def read_beams(arrays: Mapping[str, Any], source: str, count: int | None = None) -> Beams:
    """Return the beams that a recording's arrays describe."""
    file = _Arrays(arrays, source)

    def pair(name: str, low: float, high: float, default: float | None = None) -> Floats:
        if default is not None and name not in arrays:
            return np.full(2, default)
        degrees = file.numbers(name, 2)
        checked = degrees[1:] if "pointing" in name else degrees
        if not ((low <= checked) & (checked <= high)).all():
            raise file.refusal(f"{name} must lie from {low:g} to {high:g}")
        return np.radians(degrees)

    centres_deg, sent = file.numbers("beams_deg", count, 2), "transmitter_pointing_deg"
    if np.abs(centres_deg).max() > 40:
        raise file.refusal("beams_deg must be offsets from the pointing, of at most 40")
    return Beams(
        pointing_rad=pair("pointing_deg", 0, 90),
        centres=np.sin(np.radians(centres_deg)),
        widths=pair("beamwidth_deg", 1e-4, 60),
        field=pair("field_deg", 1e-3, 360, np.inf),
        lobe_spacing=np.sin(pair("lobe_spacing_deg", 0, 90, 0.0)),
        transmitter_pointing_rad=pair(sent, 0, 90) if sent in arrays else None,
    )


@dataclass(frozen=True, slots=True)
class _Arrays:
    arrays: Mapping[str, Any]
    source: str

    def refusal(self, cause: str) -> MessageError:
        return MessageError(
            "RECORDING_INVALID", cause, "See the layout in docs/radar.md", self.source
        )

    def text(self, name: str) -> str:
        values = self._array(name).ravel().tolist()
        if len(values) != 1 or not isinstance(values[0], str | bytes):
            raise self.refusal(f"{name} must be one piece of text")
        return values[0].decode(errors="replace") if isinstance(values[0], bytes) else values[0]

    def numbers(self, name: str, *shape: int | None, gaps: bool = False) -> Floats:
        """Return an array of a shape; ``None`` is any length. One beam may lack its axis."""
        values = self._array(name)
        if values.ndim == len(shape) - 1 > 0:
            values = values[None]
        if values.dtype.kind not in "fiu":
            raise self.refusal(f"{name} must hold real numbers")
        sizes = zip(values.shape, shape, strict=False)
        if (
            values.ndim != len(shape)
            or not values.size
            or any(b not in (None, a) for a, b in sizes)
        ):
            wanted = ", ".join("any" if size is None else str(size) for size in shape)
            raise self.refusal(f"{name} has the shape {values.shape}, and must have ({wanted})")
        if not gaps and not np.isfinite(values).all():
            raise self.refusal(f"{name} holds values that are not finite")
        if name == "power":
            return np.asarray(values)
        return np.where(np.isfinite(values), values, np.nan).astype(np.float64)

    def _array(self, name: str) -> Any:
        if name not in self.arrays:
            raise self.refusal(f"The recording has no {name}")
        return np.asarray(self.arrays[name])

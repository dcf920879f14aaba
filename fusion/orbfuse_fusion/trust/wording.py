"""Biases and observables in the words and units that users see."""

from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD, BiasKind
from orbfuse_fusion.measurements.table import Observable

BIAS_NAMES = ("time bias", "range bias", "range-rate bias", "first angle bias", "second angle bias")
OBSERVABLE_NAMES = ("RA/Dec angles", "azimuths and elevations", "ranges", "range rates")

# A JSON key's stem, its unit, and that unit in SI.
BIAS_KEYS = (
    ("time_bias", "s", 1.0),
    ("range_bias", "m", 1.0),
    ("range_rate_bias", "m_s", 1.0),
    ("angle_1_bias", "arcsec", ARCSECOND_RAD),
    ("angle_2_bias", "arcsec", ARCSECOND_RAD),
)
OBSERVABLE_UNITS = {
    Observable.RADEC: ("arcsec", ARCSECOND_RAD),
    Observable.AZEL: ("arcsec", ARCSECOND_RAD),
    Observable.RANGE: ("m", 1.0),
    Observable.RANGE_RATE: ("m_s", 1.0),
}


def amount(kind: BiasKind, value: float) -> str:
    """Return a bias, or a change of one, with its unit."""
    if kind is BiasKind.TIME and abs(value) < 1:
        return f"{value * 1e3:.4g} ms"
    _, unit, scale = BIAS_KEYS[kind]
    return f"{value / scale:.5g} {unit.replace('_', '/')}"

"""Rotations from the Earth's frames to GCRF. IERS Conventions (2010), chapter 5."""

import re
from functools import cache, lru_cache, partial

import erfa
import numpy as np

from orbfuse_ccsds.errors import OrbfuseError
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.constants import EARTH_ROTATION_RAD_S
from orbfuse_fusion.earth.grid import HOUR_NS, Grid
from orbfuse_fusion.earth.orientation import Orientation
from orbfuse_fusion.earth.time import DAY_NS, ORIGIN_JD, tt_days

FRAMES = ("GCRF", "EME2000", "ITRF", "TEME", "TOD", "MOD", "CIRS", "TIRS")
_OTHER_NAMES = {
    "GCRF": r"GCR[FS]\d?|ICR[FS]\d?",
    "EME2000": r"(M?EME|EMEJ|J)(2000(\.0*)?|2K)A?|FK5(J2000)?|M?J2000EQ",
    "ITRF": r"ITR[FS]?\d*|IG[SB]\d\d|SLR(F20)?\d\d|WGS84|ECEF|ECF|GRC",
    "TEME": r"TEME(OFDATE)?",
    "TOD": r"TOD(EARTH)?",
    "MOD": r"MOD(EARTH)?",
    "CIRS": r"CIR[SF]",
    "TIRS": r"TIR[SF]|PEF|TDR|GTOD|EFG",
    "B1950": r"(B|EME|MEME)1950(\.0*)?|EME50|M50|FK4",
    "J2000_ECLIPTIC": r"J2000ECLIPTIC|ECLIPJ2000|MJ2000EC",
}


def _fk4_to_fk5() -> Floats:
    """Return the rotation at 1950.0. The E-terms of aberration cancel in opposite directions."""
    ahead, behind = (erfa.s2c(*erfa.fk45z(*erfa.c2s(s * np.eye(3)), 1950.0)) for s in (1, -1))
    left, _, right = np.linalg.svd((ahead - behind).T)
    return np.asarray(left @ right)


_BIAS = erfa.bp06(ORIGIN_JD, 0.5)[0].T
_CONSTANT = {
    "GCRF": np.eye(3),
    "EME2000": _BIAS,
    "B1950": _BIAS @ _fk4_to_fk5(),
    "J2000_ECLIPTIC": _BIAS @ erfa.rx(-erfa.obl80(ORIGIN_JD, 0.5), np.eye(3)),
}
_SPIN = np.array([[0.0, -1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 0.0]])


@lru_cache(maxsize=256)
def frame_name(frame: str) -> str:
    """Return the one name of a frame that goes by several, or refuse it."""
    plain = re.sub(r"[-_ ]", "", frame.upper())
    for name, pattern in _OTHER_NAMES.items():
        if re.fullmatch(pattern, plain):
            return name
    raise OrbfuseError(
        reason="FRAME_UNSUPPORTED",
        cause=f"The frame {frame} is not supported",
        remedy=f"Use one of {', '.join(FRAMES)}",
    )


def rotation_angle_rad(tai_ns: Ints, ut1_minus_tai_s: Floats | float) -> Floats:
    """Return the Earth rotation angle, eq. (5.15), shape (n,)."""
    days, of_day = np.divmod(tai_ns, DAY_NS)
    since_noon = of_day / DAY_NS + ut1_minus_tai_s / 86_400 - 0.5
    # Whole days are whole turns; omitting them preserves precision.
    turns = since_noon + 0.7790572732640 + 0.00273781191135448 * (days + since_noon)
    return np.asarray(2 * np.pi * (turns % 1.0))


def about_pole(angle_rad: Floats) -> Floats:
    """Return the matrices that turn vectors eastwards about the z axis, shape (n, 3, 3)."""
    matrices = np.zeros((len(angle_rad), 3, 3))
    matrices[:, 0, 0] = matrices[:, 1, 1] = np.cos(angle_rad)
    matrices[:, 1, 0] = np.sin(angle_rad)
    matrices[:, 0, 1] = -matrices[:, 1, 0]
    matrices[:, 2, 2] = 1.0
    return matrices


class Frames:
    """The frames that follow from one table of Earth orientation.

    Attributes:
        celestial: For each slowly turning frame, the nine elements of its rotation to GCRF.
        terrestrial: The nine elements of the rotation from ITRF to TIRS, then UT1 - TAI in s.
    """

    def __init__(self, orientation: Orientation) -> None:
        self._orientation = orientation
        self.celestial = {
            name: Grid(partial(self._celestial, name), 6 * HOUR_NS, 16)
            for name in ("CIRS", "TEME", "TOD", "MOD")
        }
        self.terrestrial = Grid(self._terrestrial, HOUR_NS, 96)

    def rotation(self, name: str, tai_ns: Ints) -> Floats:
        """Return the rotations from one of ``FRAMES`` to GCRF, shape (n, 3, 3)."""
        if name in _CONSTANT:
            return np.tile(_CONSTANT[name], (len(tai_ns), 1, 1))
        if name in self.celestial:
            return self.celestial[name](tai_ns).reshape(-1, 3, 3)
        ground = self.terrestrial(tai_ns)
        spun = self.rotation("CIRS", tai_ns) @ about_pole(rotation_angle_rad(tai_ns, ground[:, 9]))
        return spun if name == "TIRS" else spun @ ground[:, :9].reshape(-1, 3, 3)

    def rotation_and_rate(self, name: str, tai_ns: Ints) -> tuple[Floats, Floats]:
        """Return the rotations and their rates per second, precession and all."""
        if name in _CONSTANT:
            return self.rotation(name, tai_ns), np.zeros((len(tai_ns), 3, 3))
        if name in self.celestial:
            both = self.celestial[name](tai_ns, with_rates=True).reshape(-1, 2, 3, 3)
            return both[:, 0], both[:, 1]
        pole, pole_rate = self.rotation_and_rate("CIRS", tai_ns)
        ground, ground_rate = np.hsplit(self.terrestrial(tai_ns, with_rates=True), 2)
        spin = about_pole(rotation_angle_rad(tai_ns, ground[:, 9]))
        spin_rad_s = EARTH_ROTATION_RAD_S * (1 + ground_rate[:, 9, None, None])
        spun = pole @ spin
        spun_rate = pole_rate @ spin + spin_rad_s * (spun @ _SPIN)
        if name == "TIRS":
            return spun, spun_rate
        wobble, wobble_rate = ground[:, :9].reshape(-1, 3, 3), ground_rate[:, :9].reshape(-1, 3, 3)
        return spun @ wobble, spun_rate @ wobble + spun @ wobble_rate

    def _celestial(self, name: str, tai_ns: Ints) -> Floats:
        days = tt_days(tai_ns)
        if name == "MOD":
            return np.asarray(erfa.pmat06(ORIGIN_JD, days).mT.reshape(-1, 9))
        table = self._orientation.at(tai_ns)
        if name == "CIRS":
            x, y, s = erfa.xys06a(ORIGIN_JD, days)
            return np.asarray(erfa.c2ixys(x + table[:, 3], y + table[:, 4], s).mT.reshape(-1, 9))
        if name == "TOD":
            equinox_rad = erfa.eo06a(ORIGIN_JD, days)
        else:
            # TEME is tied to the Earth by the sidereal time of 1982 (Vallado et al. 2006).
            ut1_days = tai_ns / DAY_NS + table[:, 2] / 86_400
            equinox_rad = erfa.era00(ORIGIN_JD, ut1_days) - erfa.gmst82(ORIGIN_JD, ut1_days)
        return (self.rotation("CIRS", tai_ns) @ about_pole(equinox_rad)).reshape(-1, 9)

    def _terrestrial(self, tai_ns: Ints) -> Floats:
        x, y, ut1_minus_tai_s = self._orientation.with_tides(tai_ns).T
        wobble = erfa.pom00(x, y, erfa.sp00(ORIGIN_JD, tt_days(tai_ns))).mT
        return np.column_stack([wobble.reshape(-1, 9), ut1_minus_tai_s])


@cache
def frames_of(orientation: Orientation) -> Frames:
    """Return this process's one ``Frames`` for a table, with whatever it has tabulated."""
    return Frames(orientation)

"""How the weight of the ocean's tides moves a site. IERS Conventions (2010), section 7.1.2.

A site's response is a complex amplitude for each of eleven waves and for east, north and up: a
wave moves it by the real part of that times e^(iχ), where χ is the wave's astronomical argument.
"""

import hashlib
import re
from dataclasses import dataclass, field
from functools import cache, lru_cache
from importlib.resources import files

import erfa
import numpy as np

from orbfuse_ccsds.errors import MessageError
from orbfuse_ccsds.text import decode
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.constants import EARTH_RADIUS_M
from orbfuse_fusion.earth.grid import HOUR_NS, Grid
from orbfuse_fusion.earth.sites import east_north_up
from orbfuse_fusion.earth.tidal_series import doodson_arguments_rad, ocean_phasors
from orbfuse_fusion.earth.time import DAY_NS

# M2, S2, N2, K2, K1, O1, P1, Q1, Mf, Mm and Ssa, as a BLQ file has them: the Doodson multipliers,
# the quarter turns that χ adds to them, and the motion of the solid Earth's centre of mass about
# the whole Earth's under FES2004 (Scherneck), in mm: x, y and z in phase, then across it.
_WAVES = np.array(
    [
        [2, 0, 0, 0, 0, 0, 0, -1.372, 1.148, -1.266, 0.821, 0.230, -1.430],
        [2, 2, -2, 0, 0, 0, 0, -0.534, -0.051, -0.178, -0.316, 0.282, -0.573],
        [2, -1, 0, 1, 0, 0, 0, -0.271, 0.260, -0.324, 0.198, -0.143, -0.290],
        [2, 2, 0, 0, 0, 0, 0, -0.112, -0.016, -0.118, -0.011, 0.124, -0.153],
        [1, 1, 0, 0, 0, 0, 1, -1.854, -0.910, -1.137, -0.864, -1.782, 4.484],
        [1, -1, 0, 0, 0, 0, -1, -1.399, -0.889, -0.168, -0.230, -0.650, 2.970],
        [1, 1, -2, 0, 0, 0, -1, -0.614, -0.293, -0.365, -0.291, -0.575, 1.494],
        [1, -2, 0, 1, 0, 0, -1, -0.278, -0.217, 0.031, -0.029, -0.042, 0.455],
        [0, 2, 0, 0, 0, 0, 0, -0.221, -0.102, -0.506, 0.415, 0.082, -0.073],
        [0, 1, 0, -1, 0, 0, 0, 0.047, -0.007, -0.279, 0.184, 0.013, 0.021],
        [0, 0, 2, 0, 0, 0, 0, 0.137, -0.024, -0.149, 0.035, 0.000, 0.003],
    ]
)
_QUARTERS, _CENTRE_M = 1j ** _WAVES[:, 6], 1e-3 * (_WAVES[:, 7:10] - 1j * _WAVES[:, 10:])
# The degree and the load Love numbers h', l' and k' of PREM (Gegout 2005).
_LOVE = np.array(
    [
        [1, -0.2859, 0.1039, 0.0],
        [2, -0.9916, 0.0235, -0.3054],
        [3, -1.0508, 0.0701, -0.1960],
        [4, -1.0534, 0.0589, -0.1337],
        [5, -1.0863, 0.0464, -0.1047],
        [6, -1.1439, 0.0388, -0.0903],
        [8, -1.2839, 0.0316, -0.0766],
        [10, -1.4233, 0.0284, -0.0691],
        [15, -1.7246, 0.0249, -0.0582],
        [20, -1.9624, 0.0233, -0.0510],
        [30, -2.2887, 0.0206, -0.0407],
        [50, -2.6173, 0.0157, -0.0278],
        [100, -2.9664, 0.0090, -0.0147],
    ]
)
# The Onsala service advises one set of coefficients for sites that are this near each other.
_SAME_SITE_RAD = 10e3 / EARTH_RADIUS_M
_PLACE = re.compile(r"lon/lat:\s*([-+]?\d+\.?\d*)\s+([-+]?\d+\.?\d*)", re.ASCII)
_LARGEST_M = 0.5


@dataclass(frozen=True, kw_only=True)
class OceanLoading:
    """The sites of a BLQ file. Any other site's response comes from the packaged FES2004.

    Attributes:
        names: In lower case.
        places_rad: Longitude and latitude, NaN if the file has none, shape (sites, 2).
        responses_m: Complex, shape (sites, waves, 3).
        has_centre: They hold the motion of the solid Earth's centre of mass already.
    """

    names: tuple[str, ...] = ()
    places_rad: Floats = field(default_factory=lambda: np.empty((0, 2)), compare=False, repr=False)
    responses_m: Floats = field(default_factory=lambda: np.empty(0), compare=False, repr=False)
    has_centre: bool = False
    digest: str = ""

    def displacement_m(
        self, name: str, latitude_rad: float, longitude_rad: float, tai_ns: Ints
    ) -> Floats:
        """Return a site's motion about the centre of mass: east, north and up, shape (n, 3)."""
        centre_m = _CENTRE_M @ east_north_up(latitude_rad, longitude_rad).T
        if (site := self.find(name, latitude_rad, longitude_rad)) is None:
            response_m = modelled_response_m(latitude_rad, longitude_rad) + centre_m
        else:
            response_m = self.responses_m[site] + (not self.has_centre) * centre_m
        return np.asarray((_PHASORS(tai_ns).view(np.complex128) @ response_m).real)

    def find(self, name: str, latitude_rad: float, longitude_rad: float) -> int | None:
        """Return the file's site of a name, or else its nearest if that is the same place."""
        if name.casefold() in self.names:
            return self.names.index(name.casefold())
        placed = np.flatnonzero(np.isfinite(self.places_rad[:, 0]))
        apart_rad = erfa.seps(longitude_rad, latitude_rad, *self.places_rad[placed].T)
        return int(placed[apart_rad.argmin()]) if (apart_rad < _SAME_SITE_RAD).any() else None


@lru_cache(maxsize=1024)
def modelled_response_m(latitude_rad: float, longitude_rad: float) -> Floats:
    """Return a site's response to FES2004, about the solid Earth's centre; shape (waves, 3).

    A load that changes the potential by V, with the Earth's answer to it, lifts the ground by
    h' V / (1 + k') g and moves it by l' ∇V / (1 + k') g (Farrell 1972).
    """
    from scipy.special import sph_legendre_p_all

    n = m = np.arange(_stokes()[0].shape[-1])
    love_h, love_l, love_k = (np.interp(n, _LOVE[:, 0], column)[:, None] for column in _LOVE.T[1:])
    colatitude = float(np.clip(np.pi / 2 - latitude_rad, 1e-6, np.pi - 1e-6))
    legendre, southward = sph_legendre_p_all(n[-1], n[-1], colatitude, diff_n=1)[..., : len(m)]
    # From SciPy's normalisation and phase to geodesy's.
    scale = np.sqrt(4 * np.pi * (2 - (m == 0))) * (-1.0) ** m * np.exp(1j * m * longitude_rad)
    moves = [
        love_l * 1j * m * legendre / np.sin(colatitude),
        -love_l * southward,
        love_h * legendre,
    ]
    moves_m = (np.array(moves) * scale * EARTH_RADIUS_M / (1 + love_k)).reshape(3, -1).T
    forward, backward = (part.reshape(len(_WAVES), -1) @ moves_m for part in _stokes())
    # A field about the whole Earth's centre has no first degree; the centre's motion gives it.
    centre_m = _CENTRE_M @ east_north_up(latitude_rad, longitude_rad).T
    first_m = -centre_m * _LOVE[0, [2, 2, 1]]
    return np.asarray((forward + backward.conj()) / _QUARTERS[:, None] + first_m)


def parse_blq(data: bytes, source: str) -> OceanLoading:
    """Read the ocean loading coefficients of the Onsala service."""
    text, _ = decode(data, source)
    names: list[str] = []
    places_deg: list[tuple[float, float]] = []
    rows: list[list[float]] = []
    number = 0
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        if line.startswith("$$") or not line:
            if (place := _PLACE.search(line)) and len(rows) < 6 * len(names):
                places_deg[-1] = float(place[1]), float(place[2])
        elif len(rows) == 6 * len(names):
            names.append(" ".join(line.casefold().split()))
            places_deg.append((np.nan, np.nan))
        else:
            rows.append(_row(line, len(rows) % 6 < 3, source, number))
    if not names or len(rows) < 6 * len(names):
        raise _refusal("The file ends before a site's six rows", source, number or None)
    amplitudes_m, lags_deg = np.reshape(rows, (len(names), 2, 3, -1)).transpose(1, 0, 3, 2)
    # The rows are up, west and south.
    responses_m = (amplitudes_m * np.exp(-1j * np.radians(lags_deg)))[..., [1, 2, 0]] * [-1, -1, 1]
    return OceanLoading(
        names=tuple(names),
        places_rad=np.radians(places_deg),
        responses_m=responses_m,
        has_centre=bool(re.search(r"\bCMC:\s*YES", text)),
        digest=hashlib.sha256(text.encode()).hexdigest(),
    )


def _row(line: str, is_amplitude: bool, source: str, number: int) -> list[float]:
    low, high = (0.0, _LARGEST_M) if is_amplitude else (-360.0, 360.0)
    try:
        values = [float(word) for word in line.split()]
    except ValueError:
        values = []
    if len(values) != len(_WAVES) or not all(low <= value <= high for value in values):
        what = "amplitudes in metres" if is_amplitude else "phases in degrees"
        raise _refusal(f"This line should hold eleven {what}", source, number)
    return values


def _refusal(cause: str, source: str, line: int | None) -> MessageError:
    remedy = "Give a whole BLQ file, or leave ocean_loading_file unset"
    return MessageError("OCEAN_LOADING_UNREADABLE", cause, remedy, source, line)


@cache
def _stokes() -> tuple[Floats, Floats]:
    """Return the waves' prograde and retrograde terms of eq. (6.15), by degree and order."""
    with (files("orbfuse_fusion.earth") / "data" / "ocean_loading.npz").open("rb") as file:
        c_plus, s_plus, c_minus, s_minus = 1e-11 * np.load(file)["stokes"].astype(np.float64)
    return c_plus - 1j * s_plus, c_minus + 1j * s_minus


def _phasors(tai_ns: Ints) -> Floats:
    # TAI can stand in for UT1: a minute's error is under a hundredth of a wave.
    arguments = doodson_arguments_rad(tai_ns, tai_ns / DAY_NS)
    return np.asarray((ocean_phasors(arguments, _WAVES[:, :6]) * _QUARTERS).view(np.float64))


_PHASORS = Grid(_phasors, HOUR_NS, 96)

"""Kepler's and Lambert's problems in universal variables (Bate, Mueller and White 1971)."""

import math

import numpy as np
from scipy.optimize import brentq

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2

_ROOT_GM = math.sqrt(EARTH_GM_M3_S2)


def propagate(states: Floats, seconds: Floats) -> Floats:
    """Carry states, shape (lanes, 6), along any conics; the result has shape (n, lanes, 6)."""
    position, velocity, scaled = states[:, :3], states[:, 3:], _ROOT_GM * seconds[:, None]
    radius, radial = np.linalg.norm(position, axis=1), np.vecdot(position, velocity) / _ROOT_GM
    alpha = 2 / radius - np.vecdot(velocity, velocity) / EARTH_GM_M3_S2
    shape = 1 - alpha * radius
    with np.errstate(all="ignore"):
        chi = scaled * np.where(np.abs(scaled) * alpha**1.5 > 1, alpha, 1 / radius)
        for _ in range(50):
            z = alpha * chi**2
            c, s = _stumpff(z)
            miss = radial * chi**2 * c + shape * chi**3 * s + radius * chi - scaled
            later = radial * chi * (1 - z * s) + shape * chi**2 * c + radius
            bend = radial * (1 - z * c) + shape * chi * (1 - z * s)
            # Laguerre's step converges from any start (Conway 1986).
            change = 5 * miss / (later + np.sqrt(np.abs(16 * later**2 - 20 * miss * bend)))
            if not np.any(np.abs(change) > 1e-9):
                break
            chi = chi - change
        f, g = 1 - chi**2 * c / radius, (scaled - chi**3 * s) / _ROOT_GM
        f_dot, g_dot = _ROOT_GM * chi * (z * s - 1) / (later * radius), 1 - chi**2 * c / later
    return np.concatenate(
        [a[..., None] * position + b[..., None] * velocity for a, b in ((f, g), (f_dot, g_dot))], -1
    )


def lambert(
    first_m: Floats, last_m: Floats, seconds: float, long_way: bool = False
) -> Floats | None:
    """Return the state at one position that reaches another in less than a revolution."""
    r1, r2 = math.hypot(*first_m), math.hypot(*last_m)
    a = math.sqrt(max(r1 * r2 + float(first_m @ last_m), 0.0)) * (-1 if long_way else 1)

    def solve(z: float) -> tuple[float, float]:
        c, s = _scalar_stumpff(z)
        y = max(r1 + r2 + a * (z * s - 1) / math.sqrt(c), 0.0)
        return y, ((y / c) ** 1.5 * s + a * math.sqrt(y)) / _ROOT_GM - seconds

    ends = -40.0, 0.9999 * math.tau**2
    if not (abs(a) > 1e-6 * r1 and solve(ends[0])[1] < 0 < solve(ends[1])[1]):
        return None
    y, _ = solve(brentq(lambda z: solve(z)[1], *ends, xtol=1e-16, maxiter=200, disp=False))
    if y <= 0:
        return None
    velocity = (last_m - (1 - y / r1) * first_m) / (a * math.sqrt(y / EARTH_GM_M3_S2))
    return np.concatenate([first_m, velocity])


def _stumpff(z: Floats) -> tuple[Floats, Floats]:
    root, small = np.sqrt(np.abs(z)), np.abs(z) < 1e-3
    c = np.where(z > 0, 1 - np.cos(root), 1 - np.cosh(root)) / z
    s = np.where(z > 0, root - np.sin(root), np.sinh(root) - root) / root**3
    return (
        np.where(small, 1 / 2 - z / 24 + z**2 / 720, c),
        np.where(small, 1 / 6 - z / 120 + z**2 / 5040, s),
    )


def _scalar_stumpff(z: float) -> tuple[float, float]:
    """The same as ``_stumpff``, at a thirtieth of the cost for one number."""
    root = math.sqrt(abs(z))
    if abs(z) < 1e-3:
        return 1 / 2 - z / 24 + z**2 / 720, 1 / 6 - z / 120 + z**2 / 5040
    if z > 0:
        return (1 - math.cos(root)) / z, (root - math.sin(root)) / root**3
    return (1 - math.cosh(root)) / z, (math.sinh(root) - root) / root**3

"""Gravity from spherical harmonics, with no singularity at the poles.

Pines (1973), with the sums over degree lumped for each order as in Fantino and Casotto (2009).
The derived Legendre functions are scaled to be monic, which leaves one constant in their
recurrence; the scale goes into the coefficients.
"""

from functools import cache

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.compiled import part
from orbfuse_fusion.dynamics.simd import Vector, dot, load, pack, sqrt, vector

TERM_SIZE = 5


def arrange(coefficients: Floats) -> Floats:
    """Lay out normalised C and S, shape (..., 2, n + 1, n + 1), for ``harmonic_acceleration``.

    Terms run by order and then degree. Each holds the recurrence's constant, then C and S, then
    the C and S that give the polar derivative of the order below.
    """
    m, n, scale, recurrence = _layout(coefficients.shape[-1] - 1)
    plain = coefficients[..., n, m] * scale * (n > 0)
    slope = np.sqrt((n - m + 1) * (n + m) / np.where(m == 1, 2, 1)) * (m > 0)
    polar = coefficients[..., n, m - 1] * scale * slope
    constant = np.broadcast_to(recurrence, plain[..., :1, :].shape)
    terms = np.concatenate([constant, plain, polar], axis=-2)
    return np.ascontiguousarray(terms.mT).reshape(*coefficients.shape[:-3], -1)


@cache
def _layout(degree: int) -> tuple[Ints, Ints, Floats, Floats]:
    m, n = np.triu_indices(degree + 1)
    scale = np.empty(len(n))
    sectoral = 1.0
    for order in range(degree + 1):
        if order:
            sectoral *= np.sqrt((2 * order + 1) / (2 * order) * (2 if order == 1 else 1))
        above = np.arange(order + 1, degree + 1)
        growth = np.sqrt((4 * above**2 - 1) / (above**2 - order**2))
        scale[m == order] = sectoral * np.cumprod([1.0, *growth])
    return m, n, scale, (n**2 - m**2) / (4 * n**2 - 1)


@part
def harmonic_acceleration(
    terms: Floats, held: int, degree: int, radius_m: float, position: Vector
) -> Vector:
    """Return the Earth-fixed acceleration over GM, without the central term.

    The terms reach degree ``held``; those past ``degree`` are skipped.
    """
    inverse = 1.0 / sqrt(dot(position, position))
    unit = position * inverse
    ratio = radius_m * inverse
    scaled, ratio_squared = unit * ratio, ratio * ratio
    x = y = z = radial = pack(0.0)
    # The real and imaginary parts of (scaled.x + i scaled.y) to the power of the order, and
    # of the order below.
    real, imaginary, real_below, imaginary_below = pack(1.0), x, x, x
    start = 0
    for order in range(degree + 1):
        c = s = c_sums = s_sums = c_polar = s_polar = before = pack(0.0)
        legendre = pack(1.0)
        at = start
        for _ in range(order, degree + 1):
            c += legendre * load(terms, at + 1)
            s += legendre * load(terms, at + 2)
            c_sums += c
            s_sums += s
            c_polar += legendre * load(terms, at + 3)
            s_polar += legendre * load(terms, at + 4)
            before, legendre = (
                legendre,
                scaled.z * legendre - ratio_squared * load(terms, at) * before,
            )
            at += TERM_SIZE
        start += TERM_SIZE * (held + 1 - order)
        x += order * (c * real_below + s * imaginary_below)
        y += order * (s * real_below - c * imaginary_below)
        z += c_polar * real_below + s_polar * imaginary_below
        # Summation by parts gives the sums weighted by n + 1 without further products.
        radial += ((degree + 2) * c - c_sums) * real + ((degree + 2) * s - s_sums) * imaginary
        real_below, imaginary_below = real, imaginary
        real = scaled.x * real_below - scaled.y * imaginary_below
        imaginary = scaled.x * imaginary_below + scaled.y * real_below
    gradient = vector(x, y, z) * ratio
    return (gradient - unit * (radial + dot(gradient, unit))) * (inverse * inverse)

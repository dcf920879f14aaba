"""Directions read from star charts of other equinoxes, brought to J2000."""

import math

import numpy as np
from numpy.typing import NDArray

from orbfuse_ccsds.epochs import DAY_NS, Epoch

_MJD_ZERO = 2_400_000.5


def to_j2000(
    ra_deg: float, dec_deg: float, equinox: int | None, epoch: Epoch
) -> tuple[float, float]:
    """Return RA and Dec in EME2000 for those of a mean equinox; ``None`` is that of the epoch.

    Equinoxes up to 1950 are Besselian and in the FK4 system; the others are Julian and in FK5.
    """
    if equinox == 2000:
        return ra_deg, dec_deg
    import erfa

    mjd = epoch.mjd + epoch.ns / DAY_NS
    direction = erfa.s2c(math.radians(ra_deg), math.radians(dec_deg))
    if equinox is not None and equinox <= 1950:
        ra, dec = erfa.fk45z(*erfa.c2s(_newcomb(equinox) @ direction), erfa.epb(_MJD_ZERO, mjd))
    else:
        _, precession, _ = erfa.bp06(*(erfa.epj2jd(equinox) if equinox else (_MJD_ZERO, mjd)))
        ra, dec = erfa.c2s(precession.T @ direction)
    return math.degrees(ra) % 360, math.degrees(dec)


def _newcomb(equinox: int) -> NDArray[np.float64]:
    """Return Newcomb's precession from a Besselian equinox to B1950; time is in millennia."""
    import erfa

    start, span = (equinox - 1850) / 1000, (1950 - equinox) / 1000
    shared = (23035.545 + 139.720 * start + 0.060 * start**2) * span
    zeta = shared + (30.240 - 0.27 * start) * span**2 + 17.995 * span**3
    z = shared + (109.480 + 0.39 * start) * span**2 + 18.325 * span**3
    theta = (20051.12 - 85.29 * start - 0.37 * start**2) * span
    theta -= (42.65 + 0.37 * start) * span**2 + 41.8 * span**3
    turned = erfa.ry(theta * erfa.DAS2R, erfa.rz(-zeta * erfa.DAS2R, np.eye(3)))
    return np.asarray(erfa.rz(-z * erfa.DAS2R, turned))

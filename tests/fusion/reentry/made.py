"""Histories of decaying orbits made by SGP4, whose drag shares nothing with ours."""

import numpy as np
from sgp4.api import WGS72, Satrec
from sgp4.exporter import export_tle

DAY_ZERO = 25_000.0  # 2018-06-12, in SGP4's days.


def record(day, revolutions, eccentricity, bstar, tilt=0.9, angles=(1.0, 2.0, 3.0)):
    made, (perigee, anomaly, node) = Satrec(), angles
    motion = revolutions * 2 * np.pi / 1440
    elements = (eccentricity, perigee, tilt, anomaly, motion, node)
    made.sgp4init(WGS72, "i", 90001, DAY_ZERO + day, bstar, 0.0, 0.0, *elements)
    made.intldesg = "18001B"
    return made


def history(days, revolutions=16.15, eccentricity=0.001, bstar=1e-3):
    """Return the arguments of `record` for the mean elements of one decay on some days.

    SGP4 starts afresh every hour or so, because its decay is a short series in time.
    """
    now = {"day": days[0], "revolutions": revolutions, "eccentricity": eccentricity, "bstar": bstar}
    sets = []
    for wanted in days:
        for day in np.linspace(now["day"], wanted, 7)[1:]:
            made = record(**now)
            assert made.sgp4_tsince(1440 * (day - now["day"]))[0] == 0
            now = now | {
                "day": day,
                "revolutions": now["revolutions"] * (made.a / made.am) ** 1.5,
                "eccentricity": made.em,
                "tilt": made.im,
                "angles": np.mod([made.om, made.mm, made.Om], 2 * np.pi),
            }
        sets.append(dict(now))
    return sets


def as_text(sets, name="TEST R/B"):
    return "".join("{}\n{}\n{}\n".format(name, *export_tle(record(**one))) for one in sets)

"""Seeded runs of a healthy network whose truth has forces that the filter lacks."""

from tests.fusion.trust import networks
from tests.fusion.trust.networks import BAVARIA, NAMIBIA, SPAIN

CHI_SQUARE_95 = 7.815
ORBITS = {"2": "GEO", "3": "MEO", "4": "1300 km", "5": "600 km"}


def trial(seed):
    """Return each orbit's chi-squares at the end of tracking and a day later, and the result.

    The filter has a 20×20 field and no ocean tides. The truth has 36×36, ocean tides, another
    model of the air, and random accelerations of 3% of radiation pressure, or a tenth of drag.
    """
    light, air = {"sigma_m_s2": 2e-9}, {"sigma_m_s2": 3e-8}
    turn = 47 * seed % 360
    objects = [
        networks.navsat(unmodelled=light),
        networks.geo("2", 5, unmodelled=light),
        networks.orbit("3", 20_000, 60, turn, eccentricity=0.1, unmodelled=light),
        networks.orbit("4", 7700, 66, turn, unmodelled=light),
        networks.orbit("5", 6980, 98, 3 * turn, unmodelled=air),
    ]
    clock, few = {"time_bias_s": {"sigma": 0.1}}, {"outlier_share": 0.01, "step_s": 60}
    # Every bias is drawn from the sigma that the filter is given, as a fair count needs.
    radio = {"time_bias_s": {"sigma": 1e-4}}
    dish = {"angle_bias_arcsec": {"sigma": 60}, "step_s": 40, **radio}
    sensors = [
        networks.telescope("A", SPAIN, **clock, **few),
        networks.telescope("B", NAMIBIA, **clock, **few),
        networks.ranger(
            "R", BAVARIA, objects=["1", "2", "3"], range_bias_m={"sigma": 100}, **few, **radio
        ),
        networks.radar("S", SPAIN, range_bias_m={"sigma": 20, "mode": "consider"}, **dish),
        networks.radar("T", NAMIBIA, range_bias_m={"sigma": 100}, **dish),
    ]
    forces = {"gravity_degree": 20, "ocean_tides": False}
    truth = {"forces": {"gravity_degree": 36, "ocean_tides": True, "atmosphere": "nrlmsise-00"}}
    simulation = networks.run(objects, sensors, 24, seed, forces=forces, truth=truth)
    result = networks.fused(simulation)
    squares = {
        orbit: networks.errors(
            simulation, result, name, [result.objects[name].orbit.epoch_index, -1]
        )[1]
        for name, orbit in ORBITS.items()
    }
    return squares, result

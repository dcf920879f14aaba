"""Small scenarios for the tests, as the tables of a file."""

from orbfuse_fusion.simulation.scenario import Scenario
from orbfuse_fusion.simulation.simulate import simulate

LOW = {"id": "90001", "elements": {"semi_major_axis_km": 7700, "inclination_deg": 66}}
GEO = {"id": "90002", "geostationary_longitude_deg": 10}
SITE = {"latitude_deg": 40, "longitude_deg": 10, "height_m": 300}
TELESCOPE = {"id": "SCOPE", "kind": "telescope", "angle_sigma_arcsec": 1, **SITE}
LASER = {"id": "LASER", "kind": "laser", "range_sigma_m": 0.02, **SITE}
RADAR = {
    "id": "RADAR",
    "kind": "radar",
    "angle_sigma_arcsec": 60,
    "range_sigma_m": 10,
    "range_rate_sigma_m_s": 0.1,
    **SITE,
}
SENDER = {"id": "SENDER", "latitude_deg": 44, "longitude_deg": 5}
BISTATIC = RADAR | {"id": "RECEIVER", "transmitter": SENDER}


def tables(objects, sensors, **more):
    forces = {"gravity_degree": 4, "drag": False}
    base = {"start": "2024-03-20T12:00:00", "duration_hours": 24, "forces": forces}
    return base | {"objects": objects, "sensors": sensors} | more


def run(objects, sensors, seed=0, **more):
    return simulate(Scenario.model_validate(tables(objects, sensors, **more)), seed=seed)

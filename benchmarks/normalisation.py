"""How long 500,000 measurements of 10,000 objects take to become a job's inputs.

Run: python benchmarks/normalisation.py [OBJECTS]
"""

import sys
import time

import numpy as np

from orbfuse_ccsds import (
    Epoch,
    Epochs,
    MeanElements,
    Omm,
    OmmMetadata,
    Tdm,
    TdmMetadata,
    TdmRecords,
    TdmSegment,
    TleParameters,
)
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.jobs.inputs import assemble
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.measurements.sensors import Sensor

DAY, SITES, POINTS = 60_000, 5, 10


def prior(number: int) -> Omm:
    elements = MeanElements(
        epoch=Epoch(DAY, number * 10**9),
        mean_motion_rev_day=14.0,
        eccentricity=0.001,
        inclination_deg=60.0,
        ra_of_asc_node_deg=number % 360,
        arg_of_pericenter_deg=0.0,
        mean_anomaly_deg=0.0,
    )
    metadata = OmmMetadata.for_sgp4(f"OBJECT {number}", "")
    return Omm(metadata=metadata, elements=elements, tle=TleParameters(norad_cat_id=number))


def track(site: int, number: int) -> TdmSegment:
    """Angles from the odd sites and ranges from the even; the values need only be plausible."""
    steps = np.arange(POINTS)
    epochs = Epochs(np.full(POINTS, DAY), (site * 9000 + number % 9000 + 10 * steps) * 10**9)
    if site % 2:
        columns = {"ANGLE_1": (epochs, 10.0 + steps), "ANGLE_2": (epochs, 20.0 + steps)}
    else:
        columns = {"RANGE": (epochs, 3000.0 + steps)}
    metadata = TdmMetadata(
        time_system="UTC",
        participants={1: f"SITE-{site}", 2: str(number)},
        path=(2, 1) if site % 2 else (1, 2, 1),
        angle_type="RADEC",
        reference_frame="EME2000",
    )
    return TdmSegment(metadata=metadata, records=TdmRecords.of(columns))


def main(objects: int) -> None:
    numbers = range(1, objects + 1)
    priors = [prior(number) for number in numbers]
    tracking = [Tdm(segments=tuple(track(s, number) for number in numbers)) for s in range(SITES)]
    sensors = [
        Sensor(
            id=f"SITE-{site}",
            latitude_rad=0.1 * site,
            longitude_rad=site,
            height_m=0,
            angle_sigma_rad=1e-5,
            range_sigma_m=10,
            range_convention="path",
        )
        for site in range(SITES)
    ]
    start = time.process_time()
    inputs = assemble(
        tracking=tracking,
        priors=priors,
        sensors=sensors,
        settings=Settings(),
        environment=Environment(),
    )
    seconds, campaign = time.process_time() - start, inputs.campaign
    rows, tracks = len(campaign.measurements), objects * SITES
    print(f"{rows:,} rows, {tracks:,} segments, {len(campaign.priors):,} objects: {seconds:.1f} s")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000)

"""Time `fuse` on one joint group of 100 objects and 40 sensors, simulated over a day.

python -m benchmarks.joint_group
"""

import resource
import time

import numpy as np

from tests.fusion.trust import networks


def main():
    objects = [
        networks.orbit(f"R{n}", 26_560, 55, 90 * n, reference={}, most_tracks=60) for n in range(4)
    ]
    for n in range(96):
        axis_km, tilt_deg = (7200 + 10 * n, 98) if n % 2 else (42_164, n % 12)
        objects.append(networks.orbit(str(n + 1), axis_km, tilt_deg, 37 * n, 83 * n, most_tracks=6))
    sensors = []
    for n in range(40):
        site = {"latitude_deg": 2.8 * n - 55, "longitude_deg": 137.5 * n % 360}
        if n % 5 < 2:
            sensors.append(networks.radar(f"S{n}", site, range_bias_m={"sigma": 100}))
        else:
            sensors.append(networks.telescope(f"S{n}", site, time_bias_s={"sigma": 0.05}))
    simulation = networks.run(objects, sensors, 24, forces={"gravity_degree": 20})
    before = time.process_time()
    result = networks.fused(simulation, filter={"group_size": 100})
    spent_s, peak_mib = (
        time.process_time() - before,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    )
    print(
        f"Joint    {spent_s:7.1f} s and {peak_mib:.0f} MiB for "
        f"{len(result.calibration.group)} objects, "
        f"{len(result.calibration.biases)} biases and {len(result.residuals.used)} measurements"
    )
    ends = [networks.errors(simulation, result, name, [0])[1] for name in result.objects]
    print(f"         mean χ² of the smoothed first positions {np.mean(ends):.1f} (3 is ideal)")


if __name__ == "__main__":
    main()

"""Simulate a day of a national catalogue: 40 sensors and about 50 measurements an object.

python benchmarks/simulate_day.py CATALOGUE.tle --start 2019-09-17 [--objects 10000] [--out DIR]
"""

import argparse
import math
import resource
import tempfile
import time
from pathlib import Path

from orbfuse._api.simulate import simulate

SENSOR = """
[[sensors]]
id = "{kind}-{number}"
kind = "{kind}"
latitude_deg = {latitude:.2f}
longitude_deg = {longitude:.2f}
"""
KINDS = {
    "radar": """angle_sigma_arcsec = 70
range_sigma_m = 15
range_bias_m = { sigma = 100 }
max_range_km = 4000
step_s = 10
track_s = 60
""",
    "telescope": """angle_sigma_arcsec = 1
time_bias_s = { sigma = 0.05 }
step_s = 20
track_s = 240
revisit_s = 14400
""",
}
REFERENCE = """
[[objects]]
id = "REFERENCE-{number}"
elements = {{ semi_major_axis_km = {size}, inclination_deg = {tilt}, ascending_node_deg = {node} }}
reference = {{ step_s = {step} }}
most_tracks = 60
"""


def scenario(catalogue: Path, start: str, objects: int) -> str:
    """Return the file: 16 radars and 24 telescopes over the globe, and six reference satellites."""
    text = f'start = "{start}"\nduration_hours = 24\n[forces]\ngravity_degree = 20\n'
    for number in range(6):
        size, tilt, step = (26_560, 55, 900) if number % 2 else (7800, 82, 120)
        text += REFERENCE.format(number=number, size=size, tilt=tilt, node=60 * number, step=step)
    text += f"\n[[objects]]\ntle_file = '{catalogue.resolve()}'\n"
    text += f"count = {objects - 6}\nmost_tracks = 4\n"
    for number in range(40):
        kind = "radar" if number % 5 < 2 else "telescope"
        latitude = math.degrees(math.asin(0.85 * (2 * number - 39) / 40))
        longitude = 137.5 * number % 360
        text += SENSOR.format(kind=kind, number=number, latitude=latitude, longitude=longitude)
        text += KINDS[kind]
    return text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("catalogue", type=Path)
    parser.add_argument("--start", required=True, help="UTC, near the catalogue's epochs")
    parser.add_argument("--objects", type=int, default=10_000)
    parser.add_argument("--out", type=Path, help="keep the files here")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "day.toml")
        path.write_text(scenario(options.catalogue, options.start, options.objects))
        summary = simulate(path, out=options.out or Path(folder, "day"))
    peak_mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{summary['objects']:,} objects, {summary['measurements']:,} measurements")
    print(f"{time.process_time():.0f} CPU seconds, {peak_mib:.0f} MiB at most")


if __name__ == "__main__":
    main()

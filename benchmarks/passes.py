"""Screen a catalogue for a day, against Skyfield's find_events: time, and every rise and set.

python -m benchmarks.passes CATALOGUE.tle --start 2019-09-17 [--every 1] [--mask 10]
"""

import argparse
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from skyfield.api import load, wgs84
from skyfield.iokit import parse_tle_file

from orbfuse._api.passes import passes

SITE = (39.493072, 9.245151, 650.0)


def compare(found, satellites, start, hours, mask_deg, site=SITE):
    """Return Skyfield's CPU seconds, and arrays that judge our passes by it.

    ``gaps``: from each of its rises and sets to ours, in seconds. ``missed``: the highest elevation
    above the mask of each pass that we lack. ``extra``: its elevation over the mask, in degrees,
    at each of our rises and sets that it lacks.
    """
    scale, place, origin = load.timescale(), wgs84.latlon(*site), np.datetime64(start, "ms")
    first = scale.utc(*origin.item().timetuple()[:6])
    ours = defaultdict(list)
    for entry in found:
        ours[entry["object"]].append([np.datetime64(entry[key]) for key in ("start", "end")])
    spent, gaps, missed, extra = 0.0, [], [], []
    for satellite in satellites:
        began = time.process_time()
        times, kinds = satellite.find_events(place, first, first + hours / 24, mask_deg)
        spent += time.process_time() - began

        def over(seconds, satellite=satellite):
            sight = (satellite - place).at(first + seconds / 86_400)
            return sight.altaz()[0].degrees - mask_deg

        theirs = (times - first) * 86_400 if len(kinds) else np.zeros(0)
        own = np.array(ours[str(satellite.model.satnum)], "M8[ms]").reshape(-1, 2) - origin
        own = own.astype(float) / 1e3
        missed += [
            over(top)
            for top in theirs[kinds == 1]
            if not ((own[:, 0] <= top) & (top <= own[:, 1])).any()
        ]
        for column, kind in enumerate((0, 2)):
            apart = np.abs(theirs[kinds == kind, None] - own[:, column])
            gaps += apart.min(axis=1, initial=np.inf).tolist()
            inside = (own[:, column] > 0) & (own[:, column] < hours * 3600)
            extra += map(over, own[inside & (apart.min(axis=0, initial=np.inf) > 1), column])
    return spent, np.array(gaps), np.array(missed), np.array(extra)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("catalogue", type=Path)
    parser.add_argument("--start", required=True)
    parser.add_argument("--mask", type=float, default=10.0)
    parser.add_argument("--every", type=int, default=1, help="give Skyfield only every Nth object")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        sensors = Path(folder) / "sensors.csv"
        sensors.write_text("id,latitude_deg,longitude_deg,height_m\nSITE,{},{},{}\n".format(*SITE))
        began = time.process_time()
        found = passes(
            given.catalogue, sensors=sensors, start=given.start, min_elevation_deg=given.mask
        )
        ours_s = time.process_time() - began
    print(f"orbfuse: {ours_s:.1f} s from the file to the list; {found.sensors['SITE']}")
    with given.catalogue.open("rb") as file:
        satellites = list(parse_tle_file(file))[:: given.every]
    scale = load.timescale()
    end = scale.utc(*np.datetime64(given.start, "s").item().timetuple()[:6]) + 1
    sound = [one for one in satellites if np.isfinite(one.at(end).position.km).all()]
    spent, gaps, missed, extra = compare(found.passes, sound, given.start, 24, given.mask)
    theirs_s = spent * given.every
    print(f"Skyfield: {theirs_s:.1f} s in find_events, {theirs_s / ours_s:.1f} times as long")
    print(f"{len(gaps)} events: {np.sum(gaps > 1)} over 1 s apart, the rest within", end=" ")
    print(f"{gaps[gaps <= 1].max():.2f} s; {len(missed)} passes missed {missed.round(4)[:10]}")
    print(f"{len(extra)} events that Skyfield lacks; its own elevation there is within", end=" ")
    print(f"{3600 * np.abs(extra).max(initial=0):.2f} arcsec of the mask")


if __name__ == "__main__":
    main()

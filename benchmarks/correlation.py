"""Hide the labels of real and of simulated tracking, and count what correlation makes of it.

python -m benchmarks.correlation radar FOLDER CATALOGUE.tle [--days 42] [--without 81904 81908]
python -m benchmarks.correlation radar FOLDER --days 4 --link
python -m benchmarks.correlation survey FOLDER [--link] [--no-prior]
python -m benchmarks.correlation week CATALOGUE.tle --start 2019-09-17 [--objects 1000] [--days 7]
python -m benchmarks.correlation day FOLDER [--hours 24]

With --service the tracks go through a server, a day at a time, and else through `associate`.
"""

import argparse
import json
import math
import random
import tempfile
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import orbfuse
import orbfuse_ccsds as ccsds
from benchmarks.catalogue_day import KINDS
from orbfuse_api.plain import plain
from tests.server.support import running

RADAR_START = "1996-12-16"
# From the catalogue's day, 2019-09-17, to the day before the radar's first.
DAYS_TO_RADAR = 350 - 260
SENSOR = """
[[sensors]]
id = "{kind}-{number}"
kind = "{kind}"
latitude_deg = {latitude:.2f}
longitude_deg = {longitude:.2f}
outlier_share = 0.005
track_offset_sigmas = 0.7
"""
MEMBER = """
[[objects]]
id = "{name}"
{orbit}
prior = {{ format = "tle", position_sigma_m = {sigma_m}, velocity_sigma_m_s = {sigma_m_s} }}
manoeuvres = [{burns}]
most_tracks = {tracks}
"""
LISTED = """
[[objects]]
tle_file = {file}
count = {count}
manoeuvres = [{burns}]
most_tracks = {tracks}
"""


def passes(files, first="", days=1e9):
    """Return each segment, with no label, and the object that it is of."""
    found = []
    for tdm in (tdm for file in files for tdm in ccsds.read_file(file).messages):
        for segment in tdm.segments:
            names, path = segment.metadata.participants, segment.metadata.path
            index = path[1] if len(path) == 3 else path[0]
            hidden = replace(
                segment.metadata, participants={**names, index: "UNKNOWN"}, comments=()
            )
            found.append((replace(segment, metadata=hidden), names[index]))
    start = ccsds.Epoch.parse(f"{first}T00:00:00").mjd if first else min(map(day_of, found))
    return [one for one in found if 0 <= day_of(one) - start < days]


def day_of(labelled):
    return labelled[0].records.epochs.span()[0].mjd


def as_file(labelled):
    return ccsds.write(ccsds.Tdm(segments=tuple(one for one, _ in labelled))).text.encode()


def truth_by_line(labelled, content):
    """Return the true object of each line of a file."""
    segments = ccsds.read_bytes(content).messages[0].segments
    pairs = zip(segments, labelled, strict=True)
    return {line: name for segment, (_, name) in pairs for line in segment.records.line.tolist()}


def offline(labelled, priors, sensors, options, folder):
    """Return the true and the found object of each pass, the new objects, and the CPU time."""
    content = as_file(labelled)
    (folder / "hidden.tdm").write_bytes(content)
    (folder / "catalogue.tle").write_text(priors)
    truth, started = truth_by_line(labelled, content), time.process_time()
    found = orbfuse.associate(
        folder / "hidden.tdm",
        prior=folder / "catalogue.tle" if priors else None,
        sensors=sensors,
        link=options.link,
        out=folder / "associated" if options.fuse else None,
    )
    outcomes = [(truth[track["line"]], track["object"]) for track in found["tracks"]]
    return outcomes, {one["object"] for one in found["new_objects"]}, time.process_time() - started


def served(labelled, priors, sensors, options, folder):
    """Return the same for each segment. The CPU time is all of the server's, with its fusion."""
    days, truth = defaultdict(list), {}
    for one in labelled:
        days[day_of(one) if options.case != "survey" else 0].append(one)
    tables = {"forces": {}, "correlation": {"link": options.link}}
    with running(folder / "data", tables=tables) as (_, client):
        client.import_sensors(sensors)
        if priors:
            client.push(priors.encode())
        client.wait()
        known, started = {one.id for one in client.objects()}, time.process_time()
        for _, own in sorted(days.items()):
            message = client.push(as_file(own)).message.name
            client.wait()
            names = [track.name for track in client.tracks(message=message)][::-1]
            truth |= dict(zip(names, (name for _, name in own), strict=True))
        tracks = [plain(track) for track in client.tracks()]
        new = {one.id for one in client.objects()} - known
    outcomes = [
        (truth[track["name"]], track["object_id"] if track["state"] == "accepted" else None)
        for track in tracks
        if not (track["waiting_reason"] or {}).get("reason", "").startswith("SENSOR")
    ]
    return outcomes, new, time.process_time() - started


def report(outcomes, new, catalogued, seconds):
    """Print the shares. A new object is taken to be the one that most of its tracks are of."""
    made_of = {name: Counter(true for true, found in outcomes if found == name) for name in new}
    meant = {name: counts.most_common(1)[0][0] for name, counts in made_of.items() if counts}
    wrong = [(true, found) for true, found in outcomes if found and meant.get(found, found) != true]
    seen = Counter(true for true, _ in outcomes)
    unknown, copies = seen.keys() - catalogued, Counter(meant.values())
    duplicates = sum(count - (name in unknown) for name, count in copies.items())
    for title, names in (("catalogued", catalogued), ("other", unknown)):
        own = [found for true, found in outcomes if true in names]
        print(f"Tracks of {title} objects assigned: {share(sum(map(bool, own)), len(own))}")
    print(f"Wrong: {share(len(wrong), sum(bool(found) for _, found in outcomes))}")
    print(f"Uncatalogued objects found: {share(len(unknown & copies.keys()), len(unknown))}")
    print(f"Duplicates among the new objects: {share(duplicates, len(meant))}")
    print(f"New objects that are mixed: {sum(len(counts) > 1 for counts in made_of.values())}")
    print(f"CPU time: {seconds:.1f} s")
    print("Wrong, as (true, assigned):", dict(Counter(wrong).most_common(20)))
    print(
        "Not found, with their tracks:", {n: seen[n] for n in sorted(unknown - copies.keys())[:30]}
    )
    if len(seen) < 10:
        for name in sorted(seen):
            print(name, dict(Counter(found for true, found in outcomes if true == name)))


def share(count, total):
    return f"{count:,} of {total:,} ({count / max(total, 1):.2%})"


def element_sets(text):
    """Return the two lines of each element set, by catalogue number."""
    lines = [line for line in text.splitlines() if line[:2] in ("1 ", "2 ") and len(line) > 60]
    return {
        str(int(one[2:7])): (one, two) for one, two in zip(lines[::2], lines[1::2], strict=True)
    }


def moved(first, second):
    """Return an element set of the catalogue with its epoch in December 1996."""
    day = float(first[20:32]) + DAYS_TO_RADAR if first[18:20] == "19" else 300.0
    line = f"{first[:18]}96{min(day, 365.0):012.8f}{first[32:68]}"
    return f"{line}{sum(int(c) if c.isdigit() else c == '-' for c in line) % 10}", second


def radar(options, _):
    labelled = passes(sorted((options.folder / "tracking").iterdir()), RADAR_START, options.days)
    sets = {}
    if options.catalogue:
        sets = {
            n: moved(*lines) for n, lines in element_sets(options.catalogue.read_text()).items()
        }
        sets |= element_sets((options.folder / "prior.tle").read_text())
    return labelled, {n: sets[n] for n in sets if n not in options.without}, options.folder


def survey(options, _):
    sets = {} if options.no_prior else element_sets((options.folder / "prior.tle").read_text())
    return passes(sorted(options.folder.glob("*.tdm"))), sets, options.folder


def scenario(options):
    """Return 40 sensors, and objects of which 5% are in slots, 5% in trains, and 3% burn."""
    dice, tracks, hours = random.Random(options.seed), 4 * options.days, 24 * options.days
    text = f'start = "{options.start}"\nduration_hours = {hours}\nseed = {options.seed}\n'
    text += "[truth]\nmost_ephemerides = 0\n[truth.forces]\ngravity_degree = 12\n"

    def burn(along_m_s, across_m_s=0.0):
        size = [0, dice.choice([-1, 1]) * along_m_s, across_m_s]
        return f"{{ at_hours = {dice.uniform(0, hours):.2f}, delta_v_rtn_m_s = {size} }}"

    clusters = options.objects // 80
    for cluster in range(clusters):
        longitude, node, tilt = dice.uniform(0, 360), dice.uniform(0, 360), dice.uniform(50, 99)
        size_km, anomaly = dice.uniform(6850, 7200), 0.0
        for member in range(4):
            # A slot is 0.1° wide, and its members are kept apart by eccentricity and inclination.
            turn = 90 * member + node
            slot = {"semi_major_axis_km": 42_166, "eccentricity": 3e-4, "inclination_deg": 0.03}
            slot |= {"ascending_node_deg": turn}
            slot["mean_anomaly_deg"] = longitude - turn + dice.uniform(-0.05, 0.05)
            # The members of a train follow each other at 20 to 100 km.
            anomaly += math.degrees(dice.uniform(20, 100) / size_km)
            train = {"semi_major_axis_km": size_km, "eccentricity": 1e-3, "inclination_deg": tilt}
            train |= {"ascending_node_deg": node, "mean_anomaly_deg": anomaly}
            keeping = burn(0.05) if dice.random() < options.days / 14 else ""
            for kind, elements, sigmas, burns in (
                (0, slot, (500, 0.03), keeping),
                (1, train, (5, 0.005), ""),
            ):
                orbit = ", ".join(f"{key} = {value}" for key, value in elements.items())
                text += MEMBER.format(
                    name=70_000 + 5000 * kind + 4 * cluster + member,
                    orbit=f"elements = {{ {orbit} }}",
                    **dict(zip(("sigma_m", "sigma_m_s"), sigmas, strict=True)),
                    burns=burns,
                    tracks=tracks,
                )
    file, burning = json.dumps(str(options.catalogue.resolve())), 3 * options.objects // 100
    for _ in range(burning):
        burns = burn(round(10 ** dice.uniform(-1.5, 0.3), 3))
        text += LISTED.format(file=file, count=1, burns=burns, tracks=tracks)
    rest = options.objects - 8 * clusters - burning
    text += LISTED.format(file=file, count=rest, burns="", tracks=tracks)
    for number in range(40):
        kind = "radar" if number % 5 < 2 else "telescope"
        latitude = math.degrees(math.asin(0.85 * (2 * number - 39) / 40))
        longitude = 137.5 * number % 360
        text += SENSOR.format(kind=kind, number=number, latitude=latitude, longitude=longitude)
        text += KINDS[kind].format(step=10)
    return text


def week(options, folder):
    text, path = scenario(options), folder / "scenario.toml"
    if not (path.exists() and path.read_text() == text and (folder / "sensors.csv").exists()):
        path.write_text(text)
        orbfuse.simulate(path, out=folder)
    return day(options, folder)


def day(options, folder):
    """Return a simulation's tracks, and the element sets of nine tenths of its objects."""
    folder = options.folder if options.case == "day" else folder
    sets = element_sets("".join(file.read_text() for file in (folder / "priors").glob("*.tle")))
    hidden = random.Random(options.seed).sample(sorted(sets), len(sets) // 10)
    labelled = passes(sorted((folder / "tracking").iterdir()))
    if options.case == "day":
        labelled = [one for one in labelled if one[0].records.epochs.ns[0] < options.hours * 3600e9]
    return labelled, {name: sets[name] for name in sets if name not in hidden}, folder


def fusion_s(folder, sensors, count):
    """Return the CPU time of fusing some of the objects as labelled now, scaled to all of them."""
    (tdm,) = ccsds.read_file(folder / "associated/tracking.tdm").messages
    by_object = defaultdict(list)
    for segment in tdm.segments:
        by_object[segment.metadata.participants[2]].append((segment, ""))
    by_object.pop("UNKNOWN", None)
    names = random.Random(0).sample(sorted(by_object), count)
    priors = [folder / "catalogue.tle", *(folder / "associated").glob("*.tle")]
    sets = element_sets("".join(file.read_text() for file in priors))
    given = {"prior": "".join(f"{one}\n{two}\n" for one, two in map(sets.get, names))}
    given["sensors"] = sensors
    # One object comes first, to load the kernels.
    for some in (names[:1], names):
        (folder / "some.tdm").write_bytes(as_file([one for n in some for one in by_object[n]]))
        started = time.process_time()
        with ThreadPoolExecutor(1) as executor:
            orbfuse.fuse(folder / "some.tdm", executor=executor, **given)
    return (time.process_time() - started) * len(by_object) / count


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    cases = parser.add_subparsers(dest="case", required=True)
    real, night, simulated = (cases.add_parser(name) for name in ("radar", "survey", "week"))
    for case in (real, night):
        case.add_argument("folder", type=Path)
        case.add_argument("--link", action="store_true")
    real.add_argument("catalogue", type=Path, nargs="?", help="decoys; without them, no priors")
    real.add_argument("--days", type=int, default=42)
    real.add_argument("--without", nargs="+", default=[], help="objects to leave uncatalogued")
    night.add_argument("--no-prior", action="store_true")
    simulated.add_argument("catalogue", type=Path)
    simulated.add_argument("--start", required=True, help="UTC, near the catalogue's epochs")
    for name, default in (("objects", 1000), ("days", 7), ("seed", 0)):
        simulated.add_argument(f"--{name}", type=int, default=default)
    simulated.set_defaults(link=True)
    kept = cases.add_parser("day")
    kept.add_argument("folder", type=Path, help="as benchmarks.catalogue_day --keep leaves it")
    kept.add_argument("--hours", type=float, default=24, help="only the first so many")
    kept.set_defaults(link=True, seed=0)
    for case in (real, night, simulated, kept):
        case.add_argument("--service", action="store_true")
        case.add_argument("--fuse", type=int, help="then time the fusion on so many objects")
        case.add_argument("--keep", type=Path, help="keep the files here, and reuse a simulation")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := options.keep or Path(scratch)).mkdir(parents=True, exist_ok=True)
        make = {"radar": radar, "survey": survey, "week": week, "day": day}[options.case]
        labelled, sets, home = make(options, folder)
        priors = "".join(f"{one}\n{two}\n" for one, two in sets.values())
        run, sensors = served if options.service else offline, home / "sensors.csv"
        outcomes, new, seconds = run(labelled, priors, sensors, options, folder)
        report(outcomes, new, set(sets), seconds)
        if options.fuse:
            print(f"CPU time of the fusion: {fusion_s(folder, sensors, options.fuse):.0f} s")


if __name__ == "__main__":
    main()

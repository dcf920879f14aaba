"""Write the inputs of the three tutorials anew, each from the scenario.toml of its folder.

python examples/simulate_inputs.py
"""

import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import pandas as pd

import orbfuse
import orbfuse_ccsds as ccsds

EXAMPLES = Path(__file__).parent
HEADINGS = {
    "RADEC": {"ANGLE_1": "ra_deg", "ANGLE_2": "dec_deg"},
    "AZEL": {"ANGLE_1": "azimuth_deg", "ANGLE_2": "elevation_deg"},
    None: {"RANGE": "range_m"},
}


def as_table(folder):
    """Return the TDMs of a folder with a row for each time, sensor and object."""
    rows = {}
    for file in sorted(folder.iterdir()):
        for segment in ccsds.read_file(file).messages[0].segments:
            about, records = segment.metadata, segment.records
            for keyword, heading in HEADINGS[about.angle_type].items():
                own = records.select(keyword)
                for time, value in zip(own.epochs.texts(), own.value, strict=True):
                    names = {"time_utc": time, "sensor": about.participants[1]}
                    row = names | {"object": about.participants[2]}
                    value = round(1e3 * value, 2) if keyword == "RANGE" else round(value, 6)
                    rows.setdefault(tuple(row.values()), row)[heading] = value
    return pd.DataFrame(rows[key] for key in sorted(rows))


def observer(made, folder):
    tdm = ccsds.read_file(made / "tracking/GARDEN.tdm").messages[0]
    for name, passes in (("two-nights", tdm.segments[:6]), ("third-night", tdm.segments[6:])):
        header = replace(tdm.header, message_id=name)
        text = ccsds.write(replace(tdm, header=header, segments=passes)).text
        (folder / f"{name}.tdm").write_text(text)
    shutil.copy(made / "priors/catalogue.tle", folder / "old.tle")
    shutil.copy(made / "sensors.csv", folder)


def site(made, folder):
    table = as_table(made / "tracking")
    is_first = table.time_utc < "2025-04-25T12"
    table[is_first].to_csv(folder / "first-night.csv", index=False)
    table[~is_first].to_csv(folder / "second-night.csv", index=False)
    shutil.copy(made / "priors/catalogue.tle", folder)
    shutil.copy(made / "sensors.csv", folder)
    shutil.copytree(made / "reference", folder / "precise", dirs_exist_ok=True)


def analyst(made, folder):
    as_table(made / "tracking").to_csv(folder / "radar.csv", index=False)
    shutil.copy(made / "priors/catalogue.tle", folder)
    shutil.copy(made / "sensors.csv", folder)
    times, truths = pd.date_range("2025-04-24T18:00", periods=4, freq="6h"), []
    for file in sorted((made / "truth").glob("*.oem")):
        x, y, z = orbfuse.load(file).at(times).position_m.round(2).T
        columns = {"time_utc": times, "object": file.stem, "x_m": x, "y_m": y, "z_m": z}
        truths.append(pd.DataFrame(columns))
    pd.concat(truths).to_csv(folder / "truth.csv", index=False)


if __name__ == "__main__":
    for write in (observer, site, analyst):
        folder = EXAMPLES / write.__name__
        with tempfile.TemporaryDirectory() as made:
            orbfuse.simulate(folder / "scenario.toml", out=made)
            write(Path(made), folder)

"""The public cases, through a running server."""

import json
import random

import orbfuse
from tests.end_to_end.test_refine import held_out_arcsec
from tests.server.support import ServerProcess, running


def test_real_telescopes_pushed_and_pulled_before_and_after_a_restart(cases, cli, tmp_path):
    case, tle = cases / "optical-leo", tmp_path / "pulled.tle"

    def held_out_rms_arcsec():
        cli("pull", "37386", "--format", "tle", "-o", tle, "--server", server.address)
        return held_out_arcsec(case, tle.read_text())

    with ServerProcess(tmp_path / "data") as server:
        cli("sensors", "import", case / "sensors.csv", "--server", server.address)
        cli("push", case / "tracking.tdm", case / "prior.tle", "--wait", "--server", server.address)
        before = held_out_rms_arcsec()
        assert before < 120

        assert server.stop() == 0
        server.start()
        assert held_out_rms_arcsec() == before

    events = [json.loads(line)["event"] for line in server.log.read_text().splitlines()]
    assert (events.count("started"), events.count("stopped")) == (2, 2)


def test_a_shuffled_network_gives_the_biases_of_the_command_line(cases, tmp_path):
    case = cases / "calibration-network"
    expected = orbfuse.fuse(
        case / "tracking",
        prior=case / "priors",
        reference=case / "reference",
        sensors=case / "sensors.csv",
        config=case / "settings.toml",
    ).summary["sensors"]
    files = sorted(
        path for name in ("tracking", "priors", "reference") for path in (case / name).iterdir()
    )
    chance = random.Random(0)
    files += [case / "sensors.csv", *chance.sample(files, 5)]
    chance.shuffle(files)

    with running(tmp_path, tables={"forces": {"gravity_degree": 20, "drag": False}}) as (_, client):
        for path in files:
            if path.suffix == ".csv":
                client.import_sensors(path)
            else:
                client.push(path, reference=path.parent.name == "reference")
            client.wait()
        found = {name: client.sensor_summary(name) for name in expected}

    for name, entry in expected.items():
        assert (found[name]["trust"], found[name]["used"]) == (entry["trust"], entry["used"])
        bias, unit = ("range_bias", "m") if "TRACKER" in name else ("time_bias", "s")
        gap = abs(found[name][f"{bias}_{unit}"] - entry[f"{bias}_{unit}"])
        assert gap < 0.1 * entry[f"{bias}_sigma_{unit}"]

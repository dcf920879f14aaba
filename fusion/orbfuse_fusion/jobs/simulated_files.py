"""A simulation as the files that a real network would send, with the truth beside them."""

import csv
import io
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from orbfuse_ccsds import write
from orbfuse_fusion.arrays import Bools
from orbfuse_fusion.dynamics.ephemeris import Ephemeris, EphemerisSegment
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.estimation.inputs import Campaign
from orbfuse_fusion.estimation.results import OrbitEstimate
from orbfuse_fusion.exchange.file_names import file_stems
from orbfuse_fusion.exchange.orbit_messages import to_oem, to_omm, to_opm, to_tle
from orbfuse_fusion.exchange.sensors_file import format_sensors
from orbfuse_fusion.exchange.tracking_messages import to_tdm
from orbfuse_fusion.jobs.products import as_text_cell
from orbfuse_fusion.jobs.summary import BIAS_KEYS, Json
from orbfuse_fusion.measurements.table import Observable
from orbfuse_fusion.simulation.simulate import Simulation

Files = Iterator[tuple[str, str]]

_LAST_TLE_NUMBER = 339_999
_STATE_COLUMNS = ("x_m", "y_m", "z_m", "x_dot_m_s", "y_dot_m_s", "z_dot_m_s")


def simulated_files(run: Simulation) -> Files:
    """Yield each file's relative name and its text."""
    campaign, comments = run.campaign, [f"Simulated by orbfuse with seed {run.seed}"]
    table, stems = campaign.measurements, file_stems(campaign.priors)
    yield "sensors.csv", format_sensors(table.sensors)
    yield "settings.toml", _settings(campaign)
    hidden = unlabelled_rows(run)
    nameless = replace(table, object_ids=("UNKNOWN",) * len(table.object_ids))
    for index, stem in enumerate(file_stems(sensor.id for sensor in table.sensors).values()):
        for folder, whole, rows in (("tracking", table, ~hidden), ("unlabelled", nameless, hidden)):
            if len(own := whole.take(rows & (table.sensor == index))):
                message = to_tdm(own, campaign.environment.earth, comments=comments)
                yield f"{folder}/{stem}.tdm", write(message).text
    yield from _priors(campaign, stems, comments)
    yield from _references(run, stems, comments)
    yield from _true_orbits(run, stems, comments)
    yield "truth/biases.json", json.dumps(_true_biases(run), indent=2) + "\n"
    yield "truth/outliers.csv", _listed(run, run.truth.outliers)
    if hidden.any():
        yield "truth/unlabelled.csv", _listed(run, hidden)


def unlabelled_rows(run: Simulation) -> Bools:
    """Tell which measurements are written with no object's name."""
    table = run.campaign.measurements
    hidden = np.zeros(len(table), dtype=np.bool_)
    for index, plan in enumerate(run.scenario.sensors):
        if plan.unlabelled_tracks:
            own = np.flatnonzero(table.sensor == index)
            latest_first = table.track[own[np.argsort(-table.tai_ns[own], kind="stable")]]
            tracks = [*dict.fromkeys(latest_first.tolist())][: plan.unlabelled_tracks]
            hidden[own] = np.isin(table.track[own], tracks)
    return hidden


def describe(run: Simulation) -> Json:
    """Return what was simulated, as plain JSON values."""
    table, sensors = run.campaign.measurements, {}
    for index, plan in enumerate(run.scenario.sensors):
        own = table.sensor == index
        sensors[plan.id] = {
            "objects": len(np.unique(table.object[own])),
            "tracks": len(np.unique(table.track[own])),
            "measurements": int(own.sum()),
        }
    return {
        "seed": run.seed,
        "objects": len(run.campaign.priors),
        "references": len(run.campaign.references),
        "measurements": len(table),
        "sensors": sensors,
        "warnings": [str(warning) for warning in run.warnings],
    }


def _settings(campaign: Campaign) -> str:
    """Write TOML, whose strings, numbers and booleans are spelt as JSON's."""

    def spelt(value: object) -> str:
        return json.dumps(value, ensure_ascii=False)

    forces = campaign.environment.forces.model_dump(mode="json", exclude_defaults=True)
    lines = ["[forces]", *(f"{name} = {spelt(value)}" for name, value in forces.items())]
    for object_id, reference in campaign.references.items():
        sigma_m = np.sqrt(reference.covariance_m2[0, 0, 0])
        lines += ["", f"[objects.{spelt(object_id)}]", f"reference_sigma_m = {sigma_m:.12g}"]
    return "\n".join(lines) + "\n"


def _priors(campaign: Campaign, stems: Mapping[str, str], comments: list[str]) -> Files:
    catalogue = []
    for object_id, prior in campaign.priors.items():
        identity, stem = prior.identity, f"priors/{stems[object_id]}"
        if prior.elements is None:
            assert prior.covariance is not None
            orbit = OrbitEstimate(
                tai_ns=np.array([prior.epoch_tai_ns]),
                states=prior.state[None],
                covariances=prior.covariance[None],
                epoch_index=0,
                body=prior.body,
            )
            opm = to_opm(identity, orbit, campaign.environment.earth, comments=comments)
            yield f"{stem}.opm", write(opm).text
        elif 0 < (identity.catalogue_number or 0) <= _LAST_TLE_NUMBER:
            catalogue.append(to_tle(identity, prior.elements))
        else:
            yield f"{stem}.omm", write(to_omm(identity, prior.elements, comments=comments)).text
    if catalogue:
        yield "priors/catalogue.tle", "".join(catalogue)


def _references(run: Simulation, stems: Mapping[str, str], comments: list[str]) -> Files:
    for object_id, reference in run.campaign.references.items():
        states = run.truth.orbits[object_id].states(reference.tai_ns)
        states[:, :3] = reference.position_m
        oem = to_oem(
            run.campaign.priors[object_id].identity,
            Ephemeris((EphemerisSegment(tai_ns=reference.tai_ns, states=states),)),
            run.campaign.environment.earth,
            step_s=float(reference.tai_ns[1] - reference.tai_ns[0]) / 1e9,
            comments=comments,
        )
        yield f"reference/{stems[object_id]}.oem", write(oem).text


def _true_orbits(run: Simulation, stems: Mapping[str, str], comments: list[str]) -> Files:
    scenario = run.scenario
    stop_tai_ns = scenario.tai_ns(scenario.duration_hours + scenario.truth.prediction_hours)
    for object_id, prior in islice(run.campaign.priors.items(), scenario.truth.most_ephemerides):
        orbit = run.truth.orbits[object_id]
        oem = to_oem(
            prior.identity,
            orbit,
            run.campaign.environment.earth,
            start_tai_ns=scenario.start_tai_ns,
            stop_tai_ns=orbit.aloft_until(stop_tai_ns),
            step_s=orbit.step_s,
            comments=comments,
            breaks_tai_ns=[
                time
                for burn in orbit.body.manoeuvres
                for time in (burn.start_tai_ns, burn.end_tai_ns)
            ],
        )
        yield f"truth/{stems[object_id]}.oem", write(oem).text
    rows = (
        [as_text_cell(object_id), format_utc(tai_ns, 9), *state.round(6).tolist()]
        for object_id, (tai_ns, state) in run.truth.final.items()
    )
    yield "truth/states.csv", _csv(["object", "time_utc", *_STATE_COLUMNS], rows)


def _true_biases(run: Simulation) -> Json:
    return {
        sensor_id: {
            f"{name}_{unit}": float(f"{value / size:.12g}")
            for kind, (name, unit, size) in BIAS_KEYS.items()
            if (value := true.of(kind, run.scenario.end_tai_ns)[0])
        }
        for sensor_id, true in run.truth.biases.items()
    }


def _listed(run: Simulation, chosen: Bools) -> str:
    table = run.campaign.measurements
    rows = (
        [
            format_utc(table.tai_ns[row]),
            as_text_cell(table.object_ids[table.object[row]]),
            as_text_cell(table.sensors[table.sensor[row]].id),
            Observable(table.observable[row]).name.lower(),
        ]
        for row in np.flatnonzero(chosen)
    )
    return _csv(["time_utc", "object", "sensor", "observable"], rows)


def _csv(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([headings, *rows])
    return text.getvalue()

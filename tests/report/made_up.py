"""A result made of random numbers, with every part that a report can show."""

import numpy as np

from orbfuse_ccsds.errors import Problem
from orbfuse_fusion.dynamics.body import Body
from orbfuse_fusion.earth.time import SECOND_NS, parse_utc
from orbfuse_fusion.estimation.inputs import Identity
from orbfuse_fusion.estimation.results import BiasEstimate, ObjectResult, OrbitEstimate, Residuals
from orbfuse_fusion.jobs.result import JobResult
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD, BiasKind, Sensor
from orbfuse_fusion.measurements.table import Measurements, Observable
from orbfuse_fusion.trust.assessment import SensorTrust

START = parse_utc("2021-06-09T21:30:00")
STAGES = ("trusted", "calibrated", "unverified", "suspect")


def orbit():
    seconds = np.arange(0, 100_000, 300)
    angle = seconds * 7.29e-5
    circle = np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
    states = np.hstack([4.2164e7 * circle, 3075 * np.cross([0, 0, 1], circle)])
    growth = 1 + (seconds / 20_000 - 1) ** 2
    return OrbitEstimate(
        tai_ns=START + seconds * SECOND_NS,
        states=states,
        covariances=np.diag([100.0, 900, 25, 1, 1, 1]) * growth[:, None, None] ** 2,
        epoch_index=70,
        body=Body(),
    )


def result(sensor_ids=("A", "B", "C", "D"), object_ids=("1", "2", "3"), rows=800, text="text"):
    random = np.random.default_rng(0)
    sensor = np.arange(rows) % len(sensor_ids)
    sigma = np.where(sensor % 2, 10.0, 0.5 * ARCSECOND_RAD)
    table = Measurements.build(
        object_ids=object_ids,
        sensors=[Sensor(id=id, latitude_rad=0, longitude_rad=0, height_m=0) for id in sensor_ids],
        tai_ns=START + random.integers(0, 21_000, rows) * SECOND_NS,
        observable=np.where(sensor % 2, Observable.RANGE, Observable.RADEC),
        sigma=sigma,
        sensor=sensor,
    )
    after = random.normal(size=(rows, 2)) * sigma[:, None] * table.components
    used = np.arange(rows) % 101 > 0
    after[~used] *= 50
    residuals = Residuals(measurements=table, before=300 * after, after=after, used=used)
    shared = orbit()
    objects = {
        id: ObjectResult(identity=Identity(id=id, name=text), status="converged", orbit=shared)
        for id in object_ids[:-1]
    }
    objects[object_ids[-1]] = ObjectResult(
        identity=Identity(id=object_ids[-1]), status="failed", reason=text, details={text: text}
    )
    sigmas = 0.5 / np.arange(1, 101) ** 1.3
    history = (START + np.arange(100) * 200 * SECOND_NS, 0.25 + sigmas, sigmas)
    bias = BiasEstimate(mode="estimate", value=0.2513, sigma=0.00126, history=history)
    return JobResult(
        method="uskf",
        objects=objects,
        residuals=residuals,
        holdout=residuals,
        biases={id: {BiasKind.TIME: bias} for id in sensor_ids},
        trust={
            id: SensorTrust(
                stage=STAGES[index % 4],
                reason=text,
                chain=(("object", object_ids[0]), ("sensor", id)),
            )
            for index, id in enumerate(sensor_ids)
        },
        warnings=(Problem(reason="DOUBT", cause=text, source=text),),
        sources=(text,),
        settings={"objects": {text: {"aliases": [text]}}},
    )

"""The job that simulates a transit through a multibeam radar."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from orbfuse_ccsds import Message, OrbfuseError, Problem, write
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.trajectory import Trajectory
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.time import SECOND_NS, parse_utc
from orbfuse_fusion.estimation.inputs import Identity
from orbfuse_fusion.estimation.priors import prior_trajectory
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.exchange.orbit_messages import to_oem
from orbfuse_fusion.exchange.tracking_messages import to_tdm
from orbfuse_fusion.measurements.sensors import Sensor
from orbfuse_fusion.planning.stations import Station, station_named
from orbfuse_fusion.radar.simulator import Observed, Transit, observe_transit

_TRUTH_MARGIN_NS = 10 * SECOND_NS


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Scene:
    """A scenario with its radar and its object, ready for any number of draws of the noise."""

    plan: Transit
    station: Station
    identity: Identity
    trajectory: Trajectory
    span_tai_ns: tuple[int, int]
    earth: Earth
    warnings: tuple[Problem, ...]

    def observe(self, seed: int) -> Observed:
        """Return one draw."""
        random = np.random.default_rng(seed)
        return observe_transit(
            self.plan, self.station, self.identity.id, self.trajectory, self.earth, random
        )


def set_scene(
    plan: Transit,
    orbits: Sequence[Message],
    sensors: Sequence[Sensor],
    environment: Environment,
    warnings: Sequence[Problem] = (),
) -> Scene:
    """Find a scenario's receiver and object among those given."""
    catalogue, start = Catalogue(orbits, {}, environment.earth), parse_utc(plan.start)
    names = catalogue.ids if plan.object is None else [catalogue.find(plan.object)]
    if len(names) != 1 or names[0] is None:
        cause = f"{plan.orbit} does not hold just one orbit" + f" of {plan.object}" * bool(
            plan.object
        )
        raise OrbfuseError(
            "OBJECT_UNKNOWN", cause, "Set object to a catalogue number that it holds"
        )
    span = start - _TRUTH_MARGIN_NS, start + round(plan.duration_s * 1e9) + _TRUTH_MARGIN_NS
    prior = catalogue.prior(names[0], span)
    return Scene(
        plan=plan,
        station=station_named(sensors, plan.receiver),
        identity=prior.identity,
        trajectory=prior_trajectory(prior, environment, *span),
        span_tai_ns=span,
        earth=environment.earth,
        warnings=(*warnings, *catalogue.warnings),
    )


def transit_files(scene: Scene, seed: int) -> tuple[dict[str, str | bytes], dict[str, Any]]:
    """Return the recording, the ranging and the true ephemeris by file name, and a summary."""
    observed, comments = scene.observe(seed), [f"Simulated with seed {seed}"]
    first, last = scene.span_tai_ns
    truth = to_oem(
        scene.identity,
        scene.trajectory,
        scene.earth,
        start_tai_ns=first,
        stop_tai_ns=last,
        step_s=1.0,
        comments=comments,
    )
    archive = io.BytesIO()
    np.savez(archive, **observed.arrays)
    files: dict[str, str | bytes] = {
        "recording.npz": archive.getvalue(),
        "truth.oem": write(truth).text,
    }
    if observed.ranging is not None:
        files["ranging.tdm"] = write(to_tdm(observed.ranging, scene.earth, comments=comments)).text
    warnings = [str(warning) for warning in scene.warnings]
    if observed.peak_snr_db < scene.station.receiver.sensor.min_snr_db:
        warnings.append("The object lights no beam. Check the start, the pointing and its size.")
    return files, {
        "object": scene.identity.id,
        "seed": seed,
        "beams": len(observed.arrays["beams_deg"]),
        "peak_snr_db": round(observed.peak_snr_db, 1),
        "files": sorted(files),
        "warnings": warnings,
    }

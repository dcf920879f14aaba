"""``orbfuse.refine``."""

import dataclasses
from concurrent.futures import Executor

from orbfuse._api._arguments import checked
from orbfuse._api._files import (
    PathLike,
    load_environment,
    load_inputs,
    load_messages,
    load_settings,
)
from orbfuse._api._result import Result, with_reuse_noted, writer
from orbfuse._values import Config, Data
from orbfuse_ccsds import Opm, Problem
from orbfuse_fusion.execution.parallel import Progress
from orbfuse_fusion.jobs import refine as job
from orbfuse_fusion.jobs.inputs import JobInputs, assemble
from orbfuse_fusion.jobs.settings import Settings


@checked
def refine(
    tracking: Data,
    *,
    prior: Data = None,
    sensors: Data = None,
    holdout: Data = None,
    reference: Data = None,
    config: Config = None,
    space_weather: Data = None,
    sensor_id: str = "",
    object_id: str = "",
    stream_to: PathLike | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Result:
    """Fit a new TLE for each object, by weighted least squares on its SGP4 elements.

    Args:
        tracking: Measurements; or ephemerides or OPMs to make TLEs from.
        prior: The orbits known beforehand. An ephemeris or an OPM as ``tracking`` needs none.
        sensors: The sensors file, needed for measurements.
        holdout: Measurements that judge the prior and the result, and never enter the fit.
        reference: Ephemerides whose positions are fitted along with the measurements.
        config: A settings file.
        space_weather: A CelesTrak file, for propagating a prior that is not a TLE.
        sensor_id: With ``object_id``, stands in where a table of tracking has no such column.
        stream_to: For a catalogue, whose ephemerides would not fit in memory: the folder that
            `Result.write` will be given. With over 20 objects, each OEM is written there as soon
            as it is ready, and the result does not keep it.
        executor: Where the objects are fitted, such as a `Cluster`; by default, on as many
            local cores as pays.
        progress: Called with the number of objects done and their total.
    """
    settings, inputs = load_settings(config), None
    if not (prior or sensors or holdout or reference):
        inputs = _states_alone(tracking, settings, space_weather)
    if inputs is None:
        inputs, _ = load_inputs(
            tracking,
            prior=prior,
            sensors=sensors,
            reference=reference,
            holdout=holdout,
            config=settings,
            space_weather=space_weather,
            sensor_id=sensor_id,
            object_id=object_id,
        )
    inputs = with_reuse_noted(inputs, prior, sensors)
    result = job.refine(
        inputs, settings, executor=executor, progress=progress, write=writer(stream_to)
    )
    return Result(result, inputs.campaign.environment, settings, stream_to)


def _states_alone(given: Data, settings: Settings, space_weather: Data) -> JobInputs | None:
    """Return inputs that hold nothing but priors, if the files are all OPMs."""
    warnings: list[Problem] = []
    messages = load_messages(given, warnings, role="ephemeris")
    if not messages or not all(isinstance(message, Opm) for message in messages):
        return None
    inputs = assemble(
        tracking=(),
        priors=messages,
        sensors=(),
        settings=settings,
        environment=load_environment(settings, space_weather),
        warnings=warnings,
    )
    assert inputs.catalogue is not None
    priors = {name: inputs.catalogue.prior(name) for name in inputs.catalogue.ids}
    return dataclasses.replace(inputs, campaign=dataclasses.replace(inputs.campaign, priors=priors))

"""``orbfuse.fuse``."""

from concurrent.futures import Executor

from orbfuse._api._arguments import checked
from orbfuse._api._files import PathLike, load_inputs
from orbfuse._api._result import Result, with_reuse_noted, writer
from orbfuse._values import Config, Data
from orbfuse_fusion.estimation.problem.settings import Method
from orbfuse_fusion.execution.parallel import Progress
from orbfuse_fusion.jobs import fuse as job


@checked
def fuse(
    tracking: Data,
    *,
    prior: Data = None,
    sensors: Data = None,
    reference: Data = None,
    holdout: Data = None,
    method: Method | None = None,
    config: Config = None,
    space_weather: Data = None,
    sensor_id: str = "",
    object_id: str = "",
    stream_to: PathLike | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Result:
    """Estimate orbits with covariance, calibrate the sensors, and judge which to trust.

    Args:
        tracking: Measurements; or ephemerides to fit orbits to.
        prior: The orbits known beforehand.
        sensors: The sensors file, needed for measurements.
        reference: Precise ephemerides, against which the sensors are calibrated.
        holdout: Measurements that judge the prior and the result, and never enter the fit.
        method: ``uskf``, the filter and smoother, or ``batch``, least squares. With none, the
            filter; and for an object that it finds no orbit for, the SGP4 fit of `refine`.
        config: A settings file.
        space_weather: A CelesTrak file, for drag.
        sensor_id: With ``object_id``, stands in where a table of tracking has no such column.
        stream_to: For a catalogue, whose ephemerides would not fit in memory: the folder that
            `Result.write` will be given. The OEM of each object outside the calibration group is
            written there as soon as it is ready, and the result does not keep it.
        executor: Where those objects are fused, such as a `Cluster`; by default, on as many
            local cores as pays.
        progress: Called with the number of objects done and their total.
    """
    inputs, settings = load_inputs(
        tracking,
        prior=prior,
        sensors=sensors,
        reference=reference,
        holdout=holdout,
        config=config,
        space_weather=space_weather,
        sensor_id=sensor_id,
        object_id=object_id,
    )

    result = job.fuse(
        with_reuse_noted(inputs, prior, sensors),
        settings,
        method=method,
        executor=executor,
        progress=progress,
        write=writer(stream_to),
    )
    return Result(result, inputs.campaign.environment, settings, stream_to)

"""``orbfuse.iod``."""

from concurrent.futures import Executor

from orbfuse._api._arguments import checked
from orbfuse._api._files import load_inputs
from orbfuse._api._result import Result
from orbfuse._values import Config, Data
from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.estimation.initial.guesses import Method
from orbfuse_fusion.execution.parallel import Progress
from orbfuse_fusion.jobs import iod as job


@checked
def iod(
    tracking: Data,
    *,
    sensors: Data,
    method: Method = "auto",
    config: Config = None,
    space_weather: Data = None,
    sensor_id: str = "",
    object_id: str = "",
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find an orbit with a covariance for each tracked object, without any prior.

    Args:
        tracking: Measurements. Those of one label are taken for one object.
        sensors: The sensors file.
        method: The first guess: ``gauss``, ``gooding``, ``range``, or with ``auto`` all of them.
        config: A settings file.
        space_weather: A CelesTrak file, for drag.
        sensor_id: With ``object_id``, stands in where a table of tracking has no such column.
        executor: Where the objects are fitted; by default, on as many local cores as pays.
        progress: Called with the number of objects done and their total.
    """
    inputs, settings = load_inputs(
        tracking,
        sensors=sensors,
        config=config,
        space_weather=space_weather,
        sensor_id=sensor_id,
        object_id=object_id,
        need_priors=False,
    )
    if not inputs.unmatched:
        cause = "The tracking holds orbits, and no measurements"
        raise OrbfuseError("NOTHING_TO_FIT", cause, "Give TDM or IOD files")
    result = job.iod(inputs, settings, method=method, executor=executor, progress=progress)
    return Result(result, inputs.campaign.environment, settings)

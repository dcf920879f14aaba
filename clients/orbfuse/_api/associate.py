"""``orbfuse.associate``."""

from typing import Any

from orbfuse._api._arguments import checked
from orbfuse._api._files import load_inputs
from orbfuse._values import Config, Data
from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.jobs import associate as job
from orbfuse_fusion.jobs.parallel import Progress


@checked
def associate(
    tracking: Data,
    *,
    prior: Data,
    sensors: Data,
    config: Config = None,
    space_weather: Data = None,
    sensor_id: str = "",
    object_id: str = "",
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Rank the catalogue's objects for each track, and return what ``--json`` prints.

    Args:
        tracking: Files or folders of measurements. Their labels are not used.
        prior: The catalogue.
        sensors: The sensors file.
        config: A settings file.
        space_weather: A CelesTrak file, for propagating an orbit that is not a TLE.
        sensor_id: With ``object_id``, stands in where a table of tracking has no such column.
        progress: Called with the number of tracks done and their total.
    """
    inputs, _ = load_inputs(
        tracking,
        prior=prior,
        sensors=sensors,
        config=config,
        space_weather=space_weather,
        sensor_id=sensor_id,
        object_id=object_id,
        need_priors=False,
    )
    if not inputs.unmatched and not inputs.campaign.measurements:
        cause = "The tracking holds orbits, and no measurements"
        raise OrbfuseError("NOTHING_TO_FIT", cause, "Give TDM, CRD, IOD or B3 files")
    return job.associate(inputs, progress=progress)

"""``orbfuse.associate``."""

import os
from pathlib import Path
from typing import Any

from orbfuse._api._arguments import checked
from orbfuse._api._files import load_inputs
from orbfuse._api._folder import write_folder
from orbfuse._values import Config, Data
from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.execution.parallel import Progress
from orbfuse_fusion.jobs import associate as job


@checked
def associate(
    tracking: Data,
    *,
    prior: Data = None,
    sensors: Data,
    link: bool = False,
    out: str | os.PathLike[str] | None = None,
    config: Config = None,
    space_weather: Data = None,
    sensor_id: str = "",
    object_id: str = "",
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Find the object of each track, and return what ``--json`` prints.

    Args:
        tracking: Files or folders of measurements. Their labels are not used.
        prior: The catalogue. With ``link`` there need be none.
        sensors: The sensors file.
        link: Make new objects of the tracks that match nothing.
        out: A folder for the tracking under its new labels, and the new objects' orbits.
        config: A settings file.
        space_weather: A CelesTrak file, for propagating an orbit that is not a TLE.
        sensor_id: With ``object_id``, stands in where a table of tracking has no such column.
        progress: Called with the number of tracks done and their total.
    """
    inputs, settings = load_inputs(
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
    found = job.associate(inputs, settings, link=link, progress=progress)
    if out is not None:
        write_folder(Path(out), "associate", dict(job.files(found, inputs, settings)))
    return found.summary

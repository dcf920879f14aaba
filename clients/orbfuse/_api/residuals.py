"""Measurements against orbits, with nothing fitted."""

from pathlib import Path
from typing import Any

from orbfuse._api._arguments import checked
from orbfuse._api._files import PathLike, load_inputs
from orbfuse._api._result import write_whole
from orbfuse._values import Config, Data
from orbfuse_fusion.jobs import residuals as job
from orbfuse_fusion.jobs.products import residuals_csv


@checked
def residuals(
    tracking: Data,
    *,
    orbit: Data,
    sensors: Data,
    output: PathLike | None = None,
    config: Config = None,
    space_weather: Data = None,
    sensor_id: str = "",
    object_id: str = "",
) -> dict[str, Any]:
    """Return the residuals' RMS by object and by sensor, and what they show of the sensors.

    Args:
        output: A CSV file to write each residual to.
        sensor_id: With ``object_id``, stands in where a table of tracking has no such column.
    """
    inputs, _ = load_inputs(
        tracking,
        prior=orbit,
        sensors=sensors,
        config=config,
        space_weather=space_weather,
        sensor_id=sensor_id,
        object_id=object_id,
    )
    comparison = job.residuals(inputs)
    if output is not None:
        write_whole(Path(output), residuals_csv(comparison.residuals))
    return comparison.summary

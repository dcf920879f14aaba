"""Turning an orbit into an ephemeris."""

from orbfuse._api._arguments import checked, tai_ns_of
from orbfuse._api._files import (
    load_environment,
    load_messages,
    load_settings,
)
from orbfuse._times import Time
from orbfuse._values import Config, Data
from orbfuse_ccsds import Problem
from orbfuse_fusion.jobs import propagate as job


@checked
def propagate(
    orbit: Data,
    *,
    hours: float,
    step_s: float = 60.0,
    frame: str = "EME2000",
    start: Time = None,
    object_id: str | None = None,
    config: Config = None,
    space_weather: Data = None,
) -> job.Propagation:
    """Tabulate an orbit: a TLE or OMM by SGP4, an OPM numerically, an ephemeris by interpolation.

    Args:
        hours: Negative to go back in time.
        start: A UTC time such as ``2021-06-01T12:00:00``; by default the orbit's epoch.
        object_id: A number, designator or name, if the file holds several objects.

    Returns:
        The ``oem``, a ``summary`` of it, and the ``warnings``.
    """
    warnings: list[Problem] = []
    settings = load_settings(config)
    return job.propagate(
        load_messages(orbit, warnings),
        settings,
        load_environment(settings, space_weather),
        hours=hours,
        step_s=step_s,
        frame=frame,
        start_tai_ns=None if start is None else tai_ns_of(start),
        label=object_id,
        warnings=warnings,
    )

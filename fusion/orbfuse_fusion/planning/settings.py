"""The ``[passes]`` table of the settings."""

from pydantic import Field

from orbfuse_fusion.section import Section


class PassSettings(Section):
    """What is looked for, and how a schedule is made.

    Attributes:
        cross_section_m2: Of each object that has none under ``[objects]``.
        max_height_km: Objects whose apogee is higher are left out.
        spacing_s: The least time from the end of a scheduled track to the start of the next.
        shortest_track_s: A shorter track is not worth scheduling.
        longest_track_s: No more of one pass is scheduled.
        step_s: Between the rows of a pointing table, and between a study's measurements.
        tasked_objects: How many objects, the neediest first, the service's tasks are chosen from.
        lost_sigma_deg: An object is about to be lost if, a day after the span, its sigma along the
            track is this angle at the Earth's centre.
    """

    cross_section_m2: float = Field(default=1.0, gt=0)
    max_height_km: float | None = Field(default=None, gt=0)
    spacing_s: float = Field(default=60.0, ge=0, le=1e7)
    shortest_track_s: float = Field(default=30.0, ge=1, le=86_400)
    longest_track_s: float = Field(default=900.0, ge=10, le=86_400)
    step_s: float = Field(default=5.0, ge=0.01, le=86_400)
    tasked_objects: int = Field(default=400, ge=1, le=100_000)
    lost_sigma_deg: float = Field(default=0.1, gt=0, le=180)

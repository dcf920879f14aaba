"""The ``[correlation]`` table of the settings."""

from pydantic import Field

from orbfuse_fusion.section import Section


class CorrelationSettings(Section):
    """When a track is given to an object, or makes a new one with others.

    Attributes:
        automatic: The service acts on what it finds. If not, it only lists the candidates.
        link: The service links the tracks that match nothing into new objects.
        least_probability: A track is assigned to an object that is at least this probable.
        least_tracks: A new object takes tracks of so many separate times.
        window_days: Tracks further apart are not linked, and the service gives up on a track that
            is this much older than the latest that waits.
    """

    automatic: bool = True
    link: bool = True
    least_probability: float = Field(default=0.99, gt=0.5, lt=1)
    least_tracks: int = Field(default=4, ge=3, le=20)
    window_days: float = Field(default=7.0, gt=0, le=60)

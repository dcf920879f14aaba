"""The ``[reentry]`` table of a settings file."""

from pydantic import Field

from orbfuse_fusion.section import Section


class ReentrySettings(Section):
    """How a re-entry is predicted.

    Attributes:
        altitude_km: The height above the ellipsoid whose crossing is the re-entry.
        fit_days: How much of the history the decay is fitted to.
        horizon_days: How far past the latest orbit the command looks.
        confidence_percent: The chance that the window is meant to hold the re-entry.
        alert_days: The service flags an object whose window opens this soon after its orbit.
    """

    altitude_km: float = Field(default=80.0, ge=50, le=120)
    fit_days: float = Field(default=14.0, ge=1, le=90)
    horizon_days: float = Field(default=365.0, ge=1, le=1800)
    confidence_percent: float = Field(default=90.0, ge=50, le=99.9)
    alert_days: float = Field(default=30.0, ge=0, le=365)

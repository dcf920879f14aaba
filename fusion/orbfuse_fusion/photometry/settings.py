"""The ``[lightcurve]`` table of the settings."""

from pydantic import Field

from orbfuse_fusion.section import Section


class LightCurveSettings(Section):
    """How curves are cut, normalised and judged.

    Attributes:
        extinction_mag: What each air mass still adds to the magnitudes. A TDM's are free of it.
        pass_gap_s: A longer pause starts a new curve.
        false_alarm: The greatest chance that noise is given a period.
        stable_scatter_mag: The most that a stable object scatters about its trend.
    """

    extinction_mag: float = Field(default=0.0, ge=0, le=5)
    pass_gap_s: float = Field(default=1800.0, ge=1, le=1e7)
    false_alarm: float = Field(default=1e-3, ge=1e-12, le=0.1)
    stable_scatter_mag: float = Field(default=0.25, gt=0, le=5)

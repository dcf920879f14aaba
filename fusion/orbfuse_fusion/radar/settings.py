"""The ``[study]`` and ``[detect]`` tables of the settings."""

from pydantic import Field, NonNegativeFloat, PositiveFloat

from orbfuse_fusion.section import Section

_Bounds = tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat]
_Sigmas = tuple[PositiveFloat, PositiveFloat, PositiveFloat]


class StudySettings(Section):
    """The errors of a study, by default those of Losacco and Schirru (2019), eqs. (1), (5), (6).

    Triples are radial, along the track and across it.

    Attributes:
        position_error_m: The prior's true error is uniform within these bounds.
        position_sigma_m: What the prior claims.
        timing_error_s: The antennas lead or lag the object by up to this, anew in each pass.
        drag_error_percent: The sigma of the true CdA/m about the prior's.
        discovery_s: The length of the track from which an unknown object gets its first orbit.
        most_objects: If more are scheduled, so many are drawn from them.
    """

    position_error_m: _Bounds = (10.0, 50.0, 10.0)
    velocity_error_m_s: _Bounds = (0.5, 0.5, 0.5)
    position_sigma_m: _Sigmas = (100.0, 200.0, 100.0)
    velocity_sigma_m_s: _Sigmas = (1.0, 1.0, 1.0)
    timing_error_s: float = Field(default=0.2, ge=0, le=3600)
    drag_error_percent: float = Field(default=10.0, ge=0, le=100)
    discovery_s: float = Field(default=60.0, ge=1, le=86_400)
    most_objects: int | None = Field(default=None, ge=1)


class DetectSettings(Section):
    """How echoes are found and turned into tracks.

    Attributes:
        false_alarm: The greatest chance that a recording of noise yields an echo.
        main_lobe_db: How far below its peak a beam still follows the elliptical pattern.
        gain_sigma_db: How well each beam's gain is calibrated against the others.
    """

    false_alarm: float = Field(default=1e-3, ge=1e-12, le=0.5)
    main_lobe_db: float = Field(default=20.0, ge=3, le=60)
    gain_sigma_db: float = Field(default=0.3, ge=0.001, le=10)

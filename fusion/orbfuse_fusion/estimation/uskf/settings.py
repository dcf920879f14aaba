"""The ``[filter]`` table of the settings."""

from pydantic import Field, NonNegativeFloat, PositiveFloat

from orbfuse_fusion.section import Section


class Drift(Section):
    """How far each bias of one sensor wanders in a day (one sigma), as a random walk."""

    time_bias_s: NonNegativeFloat = 0.0
    range_bias_m: NonNegativeFloat = 0.0
    range_rate_bias_m_s: NonNegativeFloat = 0.0
    angle_bias_arcsec: NonNegativeFloat = 0.0


class FilterSettings(Section):
    """How ``fuse`` filters, and what it writes.

    Attributes:
        group_size: The most objects that are filtered jointly with the sensors' biases.
        outlier_sigma: A measurement as unlikely as this many sigmas is rejected.
        process_noise_rtn_m2_s3: The spectral density of unmodelled acceleration: radial, along
            the track, and across it. By default it follows from the orbit and the force model.
        process_noise_scale: Multiplies the sigma of all process noise on the orbits.
        drift: By sensor id. A bias that is not named here is constant.
        promote_biases: Estimate a considered or ignored bias that shows in the residuals.
        detect_changes: Look for manoeuvres and for steps in biases, and recover from them.
        largest_manoeuvre_m_s: Tracks that only a larger burn would explain are left out.
        prediction_hours: How far an ephemeris reaches past the tracking.
        output_step_s: The spacing of an ephemeris. By default it suits the orbit.
    """

    group_size: int = Field(default=50, ge=1)
    outlier_sigma: float = Field(default=4.0, ge=2.0, le=30.0)
    process_noise_rtn_m2_s3: tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat] | None = (
        None
    )
    process_noise_scale: NonNegativeFloat = 1.0
    drift: dict[str, Drift] = Field(default_factory=dict)
    promote_biases: bool = True
    detect_changes: bool = True
    largest_manoeuvre_m_s: PositiveFloat = 30.0
    prediction_hours: float = Field(default=24.0, ge=0.0, le=24.0 * 60)
    output_step_s: float | None = Field(default=None, ge=1.0)

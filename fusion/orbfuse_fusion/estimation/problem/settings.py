"""The tables ``[filter]``, ``[batch]`` and ``[diagnosis]`` of the settings file."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat

from orbfuse_fusion.section import Section

Method = Literal["uskf", "batch"]
EmpiricalAxes = Literal["none", "rtn", "inertial"]
Share = Annotated[float, Field(ge=0.0, le=0.5)]
Rate = Annotated[float, Field(ge=0.0, le=100.0)]


class Drift(Section):
    """How far each bias of one sensor wanders in a day (one sigma), as a random walk."""

    time_bias_s: NonNegativeFloat = 0.0
    range_bias_m: NonNegativeFloat = 0.0
    range_rate_bias_m_s: NonNegativeFloat = 0.0
    angle_bias_arcsec: NonNegativeFloat = 0.0


class FilterSettings(Section):
    """How ``fuse`` estimates, and what it writes.

    Attributes:
        group_size: The most objects that are estimated jointly with the sensors' biases.
        outlier_sigma: A measurement as unlikely as this many sigmas of its track is rejected.
        process_noise_rtn_m2_s3: The spectral density of unmodelled acceleration: radial, along
            the track, and across it. By default it follows from the orbit and the force model.
        process_noise_scale: Multiplies the sigma of all process noise on the orbits.
        empirical_acceleration: The axes of a constant acceleration to estimate, if any.
        empirical_sigma_m_s2: The prior sigma of each of its components.
        drift: By sensor id. A bias that is not named here is constant.
        promote_biases: Estimate a considered or ignored bias that shows in the residuals.
        detect_changes: Look for manoeuvres and for steps in biases, and recover from them.
        largest_manoeuvre_m_s: Tracks that only a larger burn would explain are left out.
        later_orbits: Give an orbit that is later than the tracking, where it knows better.
        prediction_hours: How far an ephemeris reaches past the tracking.
        output_step_s: The spacing of an ephemeris. By default it suits the orbit.
    """

    group_size: int = Field(default=50, ge=1)
    outlier_sigma: float = Field(default=4.0, ge=2.0, le=30.0)
    process_noise_rtn_m2_s3: tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat] | None = (
        None
    )
    process_noise_scale: NonNegativeFloat = 1.0
    empirical_acceleration: EmpiricalAxes = "none"
    empirical_sigma_m_s2: PositiveFloat = 1e-5
    drift: dict[str, Drift] = Field(default_factory=dict)
    promote_biases: bool = True
    detect_changes: bool = True
    largest_manoeuvre_m_s: PositiveFloat = 30.0
    later_orbits: bool = True
    prediction_hours: float = Field(default=24.0, ge=0.0, le=24.0 * 60)
    output_step_s: float | None = Field(default=None, ge=1.0)


class BatchSettings(Section):
    """What ``fuse --method batch`` takes in place of the same settings of ``[filter]``.

    Attributes:
        max_iterations: The most linearisations that one stage of a fit may take.
        rejection_sigmas: For ``outlier_sigma``.
        drag_interval_h: How long the air's density remembers a departure from its model.
    """

    max_iterations: int = Field(default=30, ge=1)
    rejection_sigmas: float = Field(default=4.0, ge=2.0)
    drag_interval_h: float = Field(default=12.0, ge=0.5)
    empirical_acceleration: EmpiricalAxes = "none"
    empirical_sigma_m_s2: PositiveFloat = 1e-5
    process_noise_scale: float = Field(default=1.0, ge=1e-3, le=1e6)


class DiagnosisSettings(Section):
    """How often each cause of a misfit is expected, before any data. Zero rules one out.

    Attributes:
        manoeuvres_per_day: Of an object that is not known to make any.
        habitual_manoeuvres_per_day: Of one that keeps station, or has been seen to manoeuvre.
        smallest_manoeuvre_m_s: Sizes are spread evenly in the logarithm from this up.
        thrusts_per_day: How often a lasting thrust starts or stops.
        thrusting_share: Of the objects, those that thrust steadily or again and again.
        wrong_prior_share: Of the priors, those that are further off than they should be.
        wrong_coefficient_share: Likewise for CrA/m, and for CdA/m.
        wrong_reference_share: Likewise for reference ephemerides.
        foreign_track_share: Of the tracks, those of another object.
        rough_track_share: Those that are much noisier, or further off, than their sensor's are.
        blunder_share: Of the normal points, those that are wrong.
        bias_offset_share: Of the biases, those that are beyond their sigma.
        bias_drift_share: Those that drift.
        bias_steps_per_day: Of each bias.
        wrong_site_share: Of the sites, those that are not where they are declared to be.
    """

    manoeuvres_per_day: Rate = 0.02
    habitual_manoeuvres_per_day: Rate = 0.15
    smallest_manoeuvre_m_s: PositiveFloat = 0.003
    thrusts_per_day: Rate = 0.002
    thrusting_share: Share = 0.02
    wrong_prior_share: Share = 0.1
    wrong_coefficient_share: Share = 0.1
    wrong_reference_share: Share = 0.02
    foreign_track_share: Share = 0.02
    rough_track_share: Share = 0.02
    blunder_share: Share = 0.01
    bias_offset_share: Share = 0.05
    bias_drift_share: Share = 0.01
    bias_steps_per_day: Rate = 0.002
    wrong_site_share: Share = 0.01


@dataclass(frozen=True, slots=True, kw_only=True)
class Options:
    """All the settings that one run of an estimator takes.

    Attributes:
        significance: How many sigmas from its declared value a considered bias is estimated.
        excluded_noise_ratio: A track that scatters this many times its declared noise is not used.
    """

    method: Method = "uskf"
    filter: FilterSettings = field(default_factory=FilterSettings)
    batch: BatchSettings = field(default_factory=BatchSettings)
    diagnosis: DiagnosisSettings = field(default_factory=DiagnosisSettings)
    significance: float = 5.0
    excluded_noise_ratio: float = 100.0

    def for_batch(self, batch: BatchSettings) -> Self:
        """Return the options with all that ``[batch]`` sets put in place of the filter's."""
        given = batch.model_dump(exclude_defaults=True)
        if "rejection_sigmas" in given:
            given["outlier_sigma"] = min(given["rejection_sigmas"], 30.0)
        shared = {key: value for key, value in given.items() if key in FilterSettings.model_fields}
        return replace(
            self, method="batch", batch=batch, filter=self.filter.model_copy(update=shared)
        )

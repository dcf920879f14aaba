"""The ``[refine]`` table of the settings file."""

from datetime import UTC, datetime
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, PositiveFloat, field_validator

from orbfuse_fusion.section import Section


def _ordered(limits: tuple[float, float]) -> tuple[float, float]:
    if limits[0] > limits[1]:
        raise ValueError("give the lower limit first")
    return limits


def _limits(lowest: float, highest: float) -> AfterValidator:
    def check(limits: tuple[float, float]) -> tuple[float, float]:
        if limits[0] < lowest or limits[1] > highest:
            raise ValueError(f"the limits must lie between {lowest:g} and {highest:g}")
        return _ordered(limits)

    return AfterValidator(check)


class ElementBounds(Section):
    """The lowest and highest value that a fit may give each element. Equal limits fix it."""

    mean_motion_rev_day: Annotated[tuple[float, float], _limits(0.01, 18.0)] = (0.01, 18.0)
    eccentricity: Annotated[tuple[float, float], _limits(0.0, 0.999)] = (0.0, 0.999)
    inclination_deg: Annotated[tuple[float, float], _limits(0.0, 180.0)] = (0.0, 180.0)
    bstar: Annotated[tuple[float, float], _limits(-10.0, 10.0)] = (-1.0, 1.0)


class PriorSigmas(Section):
    """How far the prior may be off at its own epoch. Unset, each suits the orbit."""

    semi_major_axis_m: PositiveFloat | None = None
    along_track_m: PositiveFloat | None = None
    eccentricity: PositiveFloat | None = None
    plane_deg: PositiveFloat | None = None
    bstar: PositiveFloat | None = None


class RefineSettings(Section):
    """How a TLE is fitted.

    Attributes:
        epoch: Of the new elements: the first, middle or last measurement, the prior's, or a time.
        sgp4_error_m: SGP4's own position error, RMS. Unset, it suits the orbit.
        outlier_sigmas: A measurement further than this from the fit is rejected.
        bias_per_pass: The biases that take a new value in each pass. Unset, only the range rate
            bias of a one-way link does, since a beacon drifts.
        compare_sensors: Also fit with the sensors added one by one, to show what each brings.
    """

    epoch: Literal["first", "middle", "last", "prior"] | datetime = "last"
    sgp4_error_m: float | None = Field(default=None, ge=1.0, le=1e6)
    outlier_sigmas: float = Field(default=4.5, ge=2.0)
    bias_per_pass: tuple[Literal["time", "range", "range_rate", "angle"], ...] | None = None
    compare_sensors: bool = True
    prior_sigma: PriorSigmas = PriorSigmas()
    bounds: ElementBounds = ElementBounds()

    @field_validator("epoch")
    @classmethod
    def _in_utc(cls, epoch: str | datetime) -> str | datetime:
        if isinstance(epoch, str):
            return epoch
        if not 1972 <= epoch.year <= 2056:
            raise ValueError("a TLE's epoch must lie between 1972 and 2056")
        return epoch.astimezone(UTC).replace(tzinfo=None) if epoch.tzinfo else epoch

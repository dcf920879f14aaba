"""The ``[[sensors]]`` tables of a scenario."""

import math
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from orbfuse_fusion.measurements.sensors import (
    ARCSECOND_RAD,
    BiasKind,
    BiasMode,
    BiasPrior,
    PathConvention,
    Sensor,
)
from orbfuse_fusion.section import Section
from orbfuse_fusion.simulation.object_plan import Name, NonNegative, Number, Positive

_GREEN_LASER_NM = 532.0


def _pair(given: object) -> object:
    return given if isinstance(given, list | tuple) else (given, given)


class Step(Section):
    """A sudden change of a bias."""

    at_hours: NonNegative
    by: Number


class BiasPlan(Section):
    """One bias, in the unit that ends its key.

    Attributes:
        value: The truth at the start; for angles, one for both or a pair. If it is not given,
            it is ``declared`` plus a draw from ``sigma``.
        drift_per_day: A steady change.
        walk_per_day: The sigma that a random walk reaches in a day.
        declared: What the sensors file says, as do ``sigma`` and ``mode``.
    """

    value: Annotated[tuple[Number, Number], BeforeValidator(_pair)] | None = None
    drift_per_day: Number = 0.0
    walk_per_day: NonNegative = 0.0
    steps: tuple[Step, ...] = ()
    declared: Number = 0.0
    sigma: Positive | None = None
    mode: BiasMode | None = None

    def prior(self, unit: float) -> BiasPrior:
        """Return what the sensor declares, given the unit's size in SI."""
        sigma = None if self.sigma is None else self.sigma * unit
        return BiasPrior(mode=self.mode, value=self.declared * unit, sigma=sigma)


Bias = Annotated[
    BiasPlan,
    BeforeValidator(
        lambda given: given if isinstance(given, dict | BiasPlan) else {"value": given}
    ),
]


class Site(Section):
    """A named place on WGS-84."""

    id: Name
    latitude_deg: float = Field(ge=-90, le=90)
    longitude_deg: float = Field(ge=-180, le=360)
    height_m: float = Field(default=0.0, ge=-500, le=9000)

    def declared(self) -> Sensor:
        """Return its row of the sensors file."""
        return Sensor(
            id=self.id,
            latitude_rad=math.radians(self.latitude_deg),
            longitude_rad=math.radians(self.longitude_deg),
            height_m=self.height_m,
        )


class SensorPlan(Site):
    """A sensor, which measures each observable that it has a sigma for.

    Attributes:
        kind: A telescope gives RA/Dec of sunlit objects at night, a laser two-way range, and a
            radar azimuth and elevation, range and range rate.
        transmitter: Makes a radar bistatic.
        noise_scale: The true noise over the declared.
        track_offset_sigmas: The error that is common to a track, over the declared noise.
        foreign_track_share: The share of tracks that are of a neighbour, which is ahead or behind
            by about ``foreign_track_km``.
        outlier_share: The share of measurements that are off by about ``outlier_sigmas``.
        unlabelled_tracks: So many of its last tracks are written with no object's name.
        objects: What it tracks; everything by default.
        track_s: The length of a track; by default the whole pass.
        revisit_s: From the start of one track to the next within a pass; by default there is one.
    """

    kind: Literal["telescope", "laser", "radar"]
    transmitter: Site | None = None
    angle_sigma_arcsec: float | None = Field(default=None, gt=0, le=36_000)
    range_sigma_m: Positive | None = None
    range_rate_sigma_m_s: Positive | None = None
    noise_scale: NonNegative = 1.0
    track_offset_sigmas: NonNegative = 0.0
    foreign_track_share: float = Field(default=0.0, ge=0, le=1)
    foreign_track_km: float = Field(default=30.0, gt=0, le=500)
    outlier_share: float = Field(default=0.0, ge=0, le=1)
    outlier_sigmas: Positive = 30.0
    unlabelled_tracks: int = Field(default=0, ge=0)
    angle_reduction: Literal["geometric", "stellar"] = "geometric"
    atmosphere_removed: bool = False
    wavelength_nm: float | None = Field(default=None, ge=300, le=2000)
    objects: tuple[Name, ...] | None = None
    min_elevation_deg: float = Field(default=15.0, ge=0, lt=90)
    max_range_km: Positive | None = None
    max_sun_elevation_deg: float | None = Field(default=None, ge=-90, le=90)
    from_hours: NonNegative = 0.0
    until_hours: Positive | None = None
    step_s: float = Field(default=60.0, ge=0.001, le=1e7)
    track_s: float | None = Field(default=None, gt=0, le=1e8)
    revisit_s: float | None = Field(default=None, gt=0, le=1e8)
    time_bias_s: Bias = BiasPlan()
    range_bias_m: Bias = BiasPlan()
    range_rate_bias_m_s: Bias = BiasPlan()
    angle_bias_arcsec: Bias = BiasPlan()

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        sigmas = {
            "angle_sigma_arcsec": "angle_bias_arcsec",
            "range_sigma_m": "range_bias_m",
            "range_rate_sigma_m_s": "range_rate_bias_m_s",
        }
        given = [key for key in sigmas if getattr(self, key) is not None]
        only = {"telescope": "angle_sigma_arcsec", "laser": "range_sigma_m"}.get(self.kind)
        if only and given != [only]:
            raise ValueError(f"a {self.kind} needs {only}, and no other noise")
        if not given:
            raise ValueError(f"a radar needs one or more of {', '.join(sigmas)}")
        for sigma, bias in sigmas.items():
            if sigma not in given and getattr(self, bias) != BiasPlan():
                raise ValueError(f"{bias} acts on nothing, since there is no {sigma}")
        for key, used, kind in (
            ("transmitter", self.transmitter is not None, "radar"),
            ("wavelength_nm", self.wavelength_nm is not None, "laser"),
            ("angle_reduction", self.angle_reduction == "stellar", "telescope"),
        ):
            if used and self.kind != kind:
                raise ValueError(f"{key} is for a {kind} only")
        return self

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        others = (self.time_bias_s, self.range_bias_m, self.range_rate_bias_m_s)
        if any(bias.value and bias.value[0] != bias.value[1] for bias in others):
            raise ValueError("only an angle bias can be a pair")
        if self.revisit_s is not None and (self.track_s or math.inf) > self.revisit_s:
            raise ValueError("revisit_s needs a track_s that is no longer than it")
        return self

    def bias(self, kind: BiasKind) -> tuple[BiasPlan, float]:
        """Return the plan of one bias, and the size of its unit in SI."""
        if kind >= BiasKind.SITE_EAST:
            return BiasPlan(), 1.0
        if kind >= BiasKind.ANGLE_1:
            return self.angle_bias_arcsec, ARCSECOND_RAD
        return (self.time_bias_s, self.range_bias_m, self.range_rate_bias_m_s)[kind], 1.0

    def declared(self) -> Sensor:
        """Return its row of the sensors file, which hides the true biases."""
        site, angle = super().declared(), self.angle_sigma_arcsec
        convention: PathConvention = "path" if self.transmitter else "half"
        wavelength_nm = self.wavelength_nm or _GREEN_LASER_NM
        return Sensor(
            id=site.id,
            latitude_rad=site.latitude_rad,
            longitude_rad=site.longitude_rad,
            height_m=site.height_m,
            angle_sigma_rad=angle and angle * ARCSECOND_RAD,
            range_sigma_m=self.range_sigma_m,
            range_rate_sigma_m_s=self.range_rate_sigma_m_s,
            range_convention=convention if self.range_sigma_m else None,
            range_rate_convention=convention if self.range_rate_sigma_m_s else None,
            angle_reduction=self.angle_reduction,
            wavelength_m=wavelength_nm * 1e-9 if self.kind == "laser" else None,
            atmosphere_removed=self.atmosphere_removed,
            time_bias=self.time_bias_s.prior(1.0),
            range_bias=self.range_bias_m.prior(1.0),
            range_rate_bias=self.range_rate_bias_m_s.prior(1.0),
            angle_bias=self.angle_bias_arcsec.prior(ARCSECOND_RAD),
        )

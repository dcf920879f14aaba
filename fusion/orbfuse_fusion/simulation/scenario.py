"""A scenario: objects, a network of sensors, and what the fit is not told about either."""

import datetime
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from orbfuse_ccsds.errors import OrbfuseError
from orbfuse_fusion.dynamics.settings import FILE_SETTINGS, ForceSettings
from orbfuse_fusion.earth.time import parse_utc
from orbfuse_fusion.section import Section
from orbfuse_fusion.simulation.object_plan import ObjectPlan
from orbfuse_fusion.simulation.sensor_plan import SensorPlan, Site


def utc_text(given: object) -> str:
    """Take a TOML date or text. A date without an offset is UTC."""
    if isinstance(given, datetime.datetime) and given.tzinfo is not None:
        given = given.astimezone(datetime.UTC)
    text = given.isoformat() if isinstance(given, datetime.date) else str(given)
    try:
        parse_utc(text)
    except OrbfuseError as error:
        raise ValueError(f"{error.problem.cause}, like 2021-06-01T12:30:00") from None
    return text


class TruthPlan(Section):
    """How the truth is made and written.

    Attributes:
        forces: The keys given here override the scenario's ``forces`` for the truth alone.
        prediction_hours: How far a true ephemeris reaches past the tracking.
        most_ephemerides: How many objects have one written.
    """

    forces: ForceSettings = ForceSettings()
    prediction_hours: float = Field(default=24.0, ge=0, le=24 * 60)
    most_ephemerides: int = Field(default=100, ge=0)

    @model_validator(mode="after")
    def _shares_the_files(self) -> Self:
        if any(getattr(self.forces, name) for name in FILE_SETTINGS):
            raise ValueError("name a file under [forces]; the truth uses it too")
        return self


class Scenario(Section):
    """A whole scenario file. ``forces`` is what the fit is told."""

    start: Annotated[str, BeforeValidator(utc_text)]
    duration_hours: float = Field(gt=0, le=24 * 366)
    seed: int = Field(default=0, ge=0)
    forces: ForceSettings = ForceSettings()
    truth: TruthPlan = TruthPlan()
    objects: tuple[ObjectPlan, ...] = Field(min_length=1)
    sensors: tuple[SensorPlan, ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _sites_are_distinct(self) -> Self:
        ids = [site.id.casefold() for site in self.sites]
        if twice := next((name for name in ids if ids.count(name) > 1), None):
            raise ValueError(f"two sites have the id {twice!r}, apart from letter case")
        return self

    @model_validator(mode="after")
    def _events_happen(self) -> Self:
        hours = [burn.at_hours for plan in self.objects for burn in plan.manoeuvres]
        if max(hours, default=0) > self.duration_hours + self.truth.prediction_hours:
            raise ValueError(f"a manoeuvre at {max(hours):g} hours comes after the truth ends")
        for plan in self.sensors:
            biases = (plan.time_bias_s, plan.range_bias_m, plan.range_rate_bias_m_s)
            steps = [step for bias in (*biases, plan.angle_bias_arcsec) for step in bias.steps]
            if max([plan.from_hours, *(step.at_hours for step in steps)]) > self.duration_hours:
                raise ValueError(f"{plan.id} starts, or has a bias step, after duration_hours")
        return self

    @property
    def sites(self) -> tuple[Site, ...]:
        """The sensors, then each transmitter that is not one of them."""
        sites: list[Site] = list(self.sensors)
        for plan in self.sensors:
            if plan.transmitter and _place(plan.transmitter) not in map(_place, sites):
                sites.append(plan.transmitter)
        return tuple(sites)

    @property
    def start_tai_ns(self) -> int:
        """When the tracking starts."""
        return parse_utc(self.start)

    @property
    def end_tai_ns(self) -> int:
        """When it ends."""
        return self.tai_ns(self.duration_hours)

    @property
    def true_forces(self) -> ForceSettings:
        """The forces that really act."""
        return self.forces.model_copy(update=self.truth.forces.model_dump(exclude_unset=True))

    def tai_ns(self, hours: float) -> int:
        """Return the time so many hours after the start."""
        return self.start_tai_ns + round(hours * 3600e9)


def _place(site: Site) -> tuple[object, ...]:
    return site.id, site.latitude_deg, site.longitude_deg, site.height_m

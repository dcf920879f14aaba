"""The ``[[objects]]`` tables of a scenario."""

import math
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from orbfuse_fusion.earth.constants import EARTH_RADIUS_M
from orbfuse_fusion.exchange.identity import key
from orbfuse_fusion.section import Section

# No figure of a scenario is larger than this, which keeps the arithmetic finite.
_LARGEST = 1e9
Number = Annotated[float, Field(ge=-_LARGEST, le=_LARGEST)]
NonNegative = Annotated[float, Field(ge=0, le=_LARGEST)]
Positive = Annotated[float, Field(gt=0, le=_LARGEST)]
Vector = tuple[Number, Number, Number]


def _fit_for_a_message(name: str) -> str:
    if not name or name != " ".join(name.split()) or not name.isprintable():
        raise ValueError("a name must be printable text on one line, without spare spaces")
    if not key(name):
        raise ValueError("in a message, this means that there is no name")
    return name


Name = Annotated[
    str,
    BeforeValidator(lambda name: str(name) if type(name) is int else name),
    AfterValidator(_fit_for_a_message),
]


class Elements(Section):
    """Osculating elements in GCRF at the scenario's start."""

    semi_major_axis_km: float = Field(gt=0, le=1e6)
    eccentricity: float = Field(default=0.0, ge=0, lt=1)
    inclination_deg: float = Field(default=0.0, ge=0, le=180)
    ascending_node_deg: float = 0.0
    argument_of_perigee_deg: float = 0.0
    mean_anomaly_deg: float = 0.0

    @model_validator(mode="after")
    def _clears_the_ground(self) -> Self:
        if 1e3 * self.semi_major_axis_km * (1 - self.eccentricity) <= EARTH_RADIUS_M:
            raise ValueError("the perigee is underground: the axis counts from the Earth's centre")
        return self


class State(Section):
    """A GCRF state at the scenario's start."""

    position_km: Vector
    velocity_km_s: Vector

    @model_validator(mode="after")
    def _is_in_space(self) -> Self:
        if not EARTH_RADIUS_M < 1e3 * math.hypot(*self.position_km) <= 1e9:
            raise ValueError("position_km must lie above the ground and within a million km")
        if not 0 < math.hypot(*self.velocity_km_s) < 20:
            raise ValueError("velocity_km_s must be more than 0 and less than 20 km/s in size")
        return self


class Burn(Section):
    """A manoeuvre that the fit is not told of."""

    at_hours: NonNegative
    delta_v_rtn_m_s: Vector
    duration_s: float = Field(default=0.0, ge=0, le=1e8)


class Unmodelled(Section):
    """A first-order Gauss-Markov acceleration on each of the RTN axes."""

    sigma_m_s2: float = Field(ge=0, le=1e-2)
    correlation_hours: float = Field(default=3.0, ge=0.01, le=1e5)


class ReferencePlan(Section):
    """A precise ephemeris that the fit is given; the noise is on each axis."""

    step_s: float = Field(default=900.0, ge=1, le=86_400)
    sigma_m: Positive = 0.05


class PriorPlan(Section):
    """How wrong the prior is, and how wrong it says that it is.

    An error that is not given is drawn from its sigma, on each GCRF axis. The coefficients'
    error is a share of CrA/m and of CdA/m.
    """

    format: Literal["opm", "tle"] = "opm"
    position_sigma_m: Positive = 500.0
    velocity_sigma_m_s: Positive = 0.05
    coefficient_sigma: float = Field(default=0.1, ge=0, le=3)
    position_error_m: Vector | None = None
    velocity_error_m_s: Vector | None = None
    coefficient_error: float | None = Field(default=None, gt=-1, le=100)


class ObjectPlan(Section):
    """One object, or many from a file of element sets.

    Attributes:
        id: With ``tle_file``, picks one of its objects.
        count: With ``tle_file``, how many of its objects to take; all by default.
        radiation_m2_kg: The true CrA/m.
        drag_m2_kg: The true CdA/m.
        most_tracks: Keeps a random choice of so many tracks of each object.
        prior: By default an object from a file has its element set as the prior.
    """

    id: Name | None = None
    name: Name | None = None
    elements: Elements | None = None
    state: State | None = None
    geostationary_longitude_deg: float | None = Field(default=None, ge=-180, le=360)
    tle_file: Path | None = None
    count: int | None = Field(default=None, ge=1)
    radiation_m2_kg: float | None = Field(default=None, ge=0, le=100)
    drag_m2_kg: float | None = Field(default=None, ge=0, le=100)
    unmodelled: Unmodelled | None = None
    manoeuvres: tuple[Burn, ...] = ()
    most_tracks: int | None = Field(default=None, ge=1)
    reference: ReferencePlan | None = None
    prior: PriorPlan | None = None

    @model_validator(mode="after")
    def _has_one_orbit(self) -> Self:
        ways = (self.elements, self.state, self.geostationary_longitude_deg, self.tle_file)
        if sum(way is not None for way in ways) != 1:
            raise ValueError(
                "give exactly one of elements, state, geostationary_longitude_deg and tle_file"
            )
        if self.id is None and (self.tle_file is None or self.name is not None):
            raise ValueError("this object needs an id")
        if self.id is not None and self.count is not None:
            raise ValueError("count goes with a tle_file and no id")
        return self

"""What an estimator is told about the objects before it sees a measurement."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.body import Body
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.ephemeris import Ephemeris
from orbfuse_fusion.dynamics.sgp4 import MeanElements
from orbfuse_fusion.measurements.table import Measurements

Habit = Literal["station_keeping", "electric", "thrusting", "light", "passive"]


@dataclass(frozen=True, slots=True, kw_only=True)
class Identity:
    """What an object is called.

    Attributes:
        id: Its catalogue number without leading zeros where one is known, else another name.
        name: Its common name, or empty.
        designator: Its international designator, as in ``1992-070B``, or empty.
    """

    id: str
    name: str = ""
    designator: str = ""
    catalogue_number: int | None = None


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Prior:
    """An object and its orbit as known beforehand. The epoch may lie anywhere.

    Attributes:
        state: GCRF position and velocity at the epoch, shape (6,). For a TLE, SGP4's.
        covariance: Of that state, shape (6, 6), if the message or the settings give one.
        elements: The mean elements, if the prior is a TLE or an OMM.
        ephemeris: The whole ephemeris, if the prior is one.
        centre_of_mass_offset_m: Subtracted from the computed one-way range.
        source: The name of the message.
        habits: What the settings declare of how it behaves.
        until_tai_ns: A fit is predicted at least this far.
    """

    identity: Identity
    epoch_tai_ns: int
    state: Floats
    covariance: Floats | None = None
    elements: MeanElements | None = None
    ephemeris: Ephemeris | None = None
    body: Body = field(default_factory=Body)
    centre_of_mass_offset_m: float = 0.0
    source: str = ""
    habits: tuple[Habit, ...] = ()
    until_tai_ns: int | None = None


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Reference:
    """Precise positions of an object, which enter a fit as pseudo-observations.

    Attributes:
        tai_ns: Ascending, shape (n,).
        position_m: GCRF, shape (n, 3).
        covariance_m2: GCRF, shape (n, 3, 3).
        sources: The names of the messages.
    """

    tai_ns: Ints
    position_m: Floats
    covariance_m2: Floats
    sources: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Campaign:
    """All that an estimator works from. Every object that has a measurement has a prior.

    Attributes:
        priors: By object id.
        references: By object id.
    """

    measurements: Measurements
    priors: Mapping[str, Prior]
    references: Mapping[str, Reference] = field(default_factory=dict)
    environment: Environment = field(default_factory=Environment)

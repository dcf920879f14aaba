"""The Orbit Parameter Message, CCSDS 502.0-B-3 section 3."""

import math
from dataclasses import dataclass, field
from typing import Annotated

from orbfuse_ccsds.epochs import Epoch
from orbfuse_ccsds.keywords import ANGLE, NOT_NEGATIVE, POSITIVE, Child, Key
from orbfuse_ccsds.messages.common import (
    Covariance,
    Header,
    OrbitMetadata,
    SpacecraftParameters,
    StateVector,
    UserDefined,
    Vector,
)


@dataclass(frozen=True, slots=True, kw_only=True)
class KeplerianElements:
    """Osculating elements, with one of the two anomalies."""

    comments: tuple[str, ...] = ()
    semi_major_axis_km: Annotated[float, Key("SEMI_MAJOR_AXIS", "km")]
    eccentricity: Annotated[float, Key("ECCENTRICITY", "", NOT_NEGATIVE, firm=True)]
    inclination_deg: Annotated[float, Key("INCLINATION", "deg", (0, 180), firm=True)]
    ra_of_asc_node_deg: Annotated[float, Key("RA_OF_ASC_NODE", "deg", ANGLE)]
    arg_of_pericenter_deg: Annotated[float, Key("ARG_OF_PERICENTER", "deg", ANGLE)]
    true_anomaly_deg: Annotated[float | None, Key("TRUE_ANOMALY", "deg", ANGLE)] = None
    mean_anomaly_deg: Annotated[float | None, Key("MEAN_ANOMALY", "deg", ANGLE)] = None
    gm_km3_s2: Annotated[float, Key("GM", "km**3/s**2", POSITIVE, firm=True)]


@dataclass(frozen=True, slots=True, kw_only=True)
class Manoeuvre:
    """A burn. It is impulsive if its duration is zero."""

    comments: tuple[str, ...] = ()
    ignition: Annotated[Epoch, Key("MAN_EPOCH_IGNITION")]
    duration_s: Annotated[float, Key("MAN_DURATION", "s", NOT_NEGATIVE, firm=True)]
    delta_mass_kg: Annotated[float, Key("MAN_DELTA_MASS", "kg", (-math.inf, 0))]
    ref_frame: Annotated[str, Key("MAN_REF_FRAME", upper=True)]
    delta_v_km_s: Annotated[Vector, Key("MAN_DV_1 MAN_DV_2 MAN_DV_3", "km/s")]


@dataclass(frozen=True, slots=True, kw_only=True)
class Opm:
    """One state of one object."""

    version: str = field(default="2.0", compare=False)
    header: Header = field(default_factory=Header)
    metadata: OrbitMetadata
    state: Annotated[StateVector, Child("stateVector")]
    keplerian: Annotated[KeplerianElements | None, Child("keplerianElements")] = None
    spacecraft: Annotated[SpacecraftParameters | None, Child("spacecraftParameters")] = None
    covariance: Annotated[Covariance | None, Child("covarianceMatrix")] = None
    manoeuvres: Annotated[tuple[Manoeuvre, ...], Child("maneuverParameters")] = ()
    user_defined: Annotated[UserDefined | None, Child("userDefinedParameters")] = None
    source: str = field(default="", compare=False)
    line: int | None = field(default=None, compare=False)

"""The Re-entry Data Message, CCSDS 508.1-B-1."""

from dataclasses import dataclass, field
from typing import Annotated

from orbfuse_ccsds.epochs import Epoch
from orbfuse_ccsds.keywords import NOT_NEGATIVE, PERCENT, POSITIVE, Child, Key
from orbfuse_ccsds.messages.common import Covariance, Header, StateVector, UserDefined

_METHODS = "NONE|ANALYTICAL|STOCHASTIC|EMPIRICAL"
_LONGITUDE = (-180, 180)
_LATITUDE = (-90, 90)


@dataclass(frozen=True, slots=True, kw_only=True)
class RdmMetadata:
    """The object, and the models behind the prediction."""

    comments: tuple[str, ...] = ()
    object_name: Annotated[str, Key("OBJECT_NAME", blank=True)]
    international_designator: Annotated[str, Key("INTERNATIONAL_DESIGNATOR", blank=True)]
    catalog_name: Annotated[str | None, Key("CATALOG_NAME")] = None
    object_designator: Annotated[str | None, Key("OBJECT_DESIGNATOR")] = None
    object_type: Annotated[
        str | None, Key("OBJECT_TYPE", choices="PAYLOAD|ROCKET BODY|DEBRIS|UNKNOWN|OTHER")
    ] = None
    object_owner: Annotated[str | None, Key("OBJECT_OWNER")] = None
    object_operator: Annotated[str | None, Key("OBJECT_OPERATOR")] = None
    controlled_reentry: Annotated[str, Key("CONTROLLED_REENTRY", choices="YES|NO|UNKNOWN")]
    center_name: Annotated[str, Key("CENTER_NAME", upper=True)]
    time_system: Annotated[str, Key("TIME_SYSTEM", upper=True)]
    epoch_tzero: Annotated[Epoch, Key("EPOCH_TZERO")]
    ref_frame: Annotated[str | None, Key("REF_FRAME", upper=True)] = None
    ref_frame_epoch: Annotated[Epoch | None, Key("REF_FRAME_EPOCH")] = None
    ephemeris_name: Annotated[str | None, Key("EPHEMERIS_NAME")] = None
    gravity_model: Annotated[str | None, Key("GRAVITY_MODEL")] = None
    atmospheric_model: Annotated[str | None, Key("ATMOSPHERIC_MODEL")] = None
    solar_flux_prediction: Annotated[str | None, Key("SOLAR_FLUX_PREDICTION")] = None
    n_body_perturbations: Annotated[str | None, Key("N_BODY_PERTURBATIONS")] = None
    solar_rad_pressure: Annotated[str | None, Key("SOLAR_RAD_PRESSURE")] = None
    earth_tides: Annotated[str | None, Key("EARTH_TIDES")] = None
    intrack_thrust: Annotated[str | None, Key("INTRACK_THRUST", choices="YES|NO")] = None
    drag_parameters_source: Annotated[str | None, Key("DRAG_PARAMETERS_SOURCE")] = None
    drag_parameters_altitude_km: Annotated[float | None, Key("DRAG_PARAMETERS_ALTITUDE", "km")] = (
        None
    )
    reentry_uncertainty_method: Annotated[
        str | None, Key("REENTRY_UNCERTAINTY_METHOD", choices=_METHODS)
    ] = None
    reentry_disintegration: Annotated[
        str | None,
        Key("REENTRY_DISINTEGRATION", choices="NONE|MASS-LOSS|BREAK-UP|MASS-LOSS + BREAK-UP"),
    ] = None
    impact_uncertainty_method: Annotated[
        str | None, Key("IMPACT_UNCERTAINTY_METHOD", choices=_METHODS)
    ] = None
    previous_message_id: Annotated[str | None, Key("PREVIOUS_MESSAGE_ID")] = None
    previous_message_epoch: Annotated[Epoch | None, Key("PREVIOUS_MESSAGE_EPOCH")] = None
    next_message_epoch: Annotated[Epoch | None, Key("NEXT_MESSAGE_EPOCH")] = None


@dataclass(frozen=True, slots=True, kw_only=True)
class AtmosphericReentry:
    """When the object reaches the re-entry altitude. Lifetimes count from ``epoch_tzero``."""

    comments: tuple[str, ...] = ()
    orbit_lifetime_days: Annotated[float, Key("ORBIT_LIFETIME", "d", POSITIVE)]
    reentry_altitude_km: Annotated[float, Key("REENTRY_ALTITUDE", "km")]
    orbit_lifetime_window_start_days: Annotated[
        float | None, Key("ORBIT_LIFETIME_WINDOW_START", "d", POSITIVE)
    ] = None
    orbit_lifetime_window_end_days: Annotated[
        float | None, Key("ORBIT_LIFETIME_WINDOW_END", "d", POSITIVE)
    ] = None
    nominal_reentry_epoch: Annotated[Epoch | None, Key("NOMINAL_REENTRY_EPOCH")] = None
    reentry_window_start: Annotated[Epoch | None, Key("REENTRY_WINDOW_START")] = None
    reentry_window_end: Annotated[Epoch | None, Key("REENTRY_WINDOW_END")] = None
    orbit_lifetime_confidence_level_percent: Annotated[
        float | None, Key("ORBIT_LIFETIME_CONFIDENCE_LEVEL", "%", PERCENT)
    ] = None


@dataclass(frozen=True, slots=True, kw_only=True)
class GroundImpact:
    """Whether, when and where fragments reach the ground."""

    comments: tuple[str, ...] = ()
    probability_of_impact: Annotated[float | None, Key("PROBABILITY_OF_IMPACT", "", (0, 1))] = None
    probability_of_burn_up: Annotated[float | None, Key("PROBABILITY_OF_BURN_UP", "", (0, 1))] = (
        None
    )
    probability_of_break_up: Annotated[float | None, Key("PROBABILITY_OF_BREAK_UP", "", (0, 1))] = (
        None
    )
    probability_of_land_impact: Annotated[
        float | None, Key("PROBABILITY_OF_LAND_IMPACT", "", (0, 1))
    ] = None
    probability_of_casualty: Annotated[float | None, Key("PROBABILITY_OF_CASUALTY", "", (0, 1))] = (
        None
    )
    nominal_impact_epoch: Annotated[Epoch | None, Key("NOMINAL_IMPACT_EPOCH")] = None
    impact_window_start: Annotated[Epoch | None, Key("IMPACT_WINDOW_START")] = None
    impact_window_end: Annotated[Epoch | None, Key("IMPACT_WINDOW_END")] = None
    impact_ref_frame: Annotated[str | None, Key("IMPACT_REF_FRAME", upper=True)] = None
    nominal_impact_lon_deg: Annotated[
        float | None, Key("NOMINAL_IMPACT_LON", "deg", _LONGITUDE)
    ] = None
    nominal_impact_lat_deg: Annotated[float | None, Key("NOMINAL_IMPACT_LAT", "deg", _LATITUDE)] = (
        None
    )
    nominal_impact_alt_m: Annotated[
        float | None, Key("NOMINAL_IMPACT_ALT", "m", (-430.5, 8848))
    ] = None
    impact_1_confidence_percent: Annotated[
        float | None, Key("IMPACT_1_CONFIDENCE", "%", PERCENT)
    ] = None
    impact_1_start_lon_deg: Annotated[
        float | None, Key("IMPACT_1_START_LON", "deg", _LONGITUDE)
    ] = None
    impact_1_start_lat_deg: Annotated[float | None, Key("IMPACT_1_START_LAT", "deg", _LATITUDE)] = (
        None
    )
    impact_1_stop_lon_deg: Annotated[float | None, Key("IMPACT_1_STOP_LON", "deg", _LONGITUDE)] = (
        None
    )
    impact_1_stop_lat_deg: Annotated[float | None, Key("IMPACT_1_STOP_LAT", "deg", _LATITUDE)] = (
        None
    )
    impact_1_cross_track_km: Annotated[float | None, Key("IMPACT_1_CROSS_TRACK", "km")] = None
    impact_2_confidence_percent: Annotated[
        float | None, Key("IMPACT_2_CONFIDENCE", "%", PERCENT)
    ] = None
    impact_2_start_lon_deg: Annotated[
        float | None, Key("IMPACT_2_START_LON", "deg", _LONGITUDE)
    ] = None
    impact_2_start_lat_deg: Annotated[float | None, Key("IMPACT_2_START_LAT", "deg", _LATITUDE)] = (
        None
    )
    impact_2_stop_lon_deg: Annotated[float | None, Key("IMPACT_2_STOP_LON", "deg", _LONGITUDE)] = (
        None
    )
    impact_2_stop_lat_deg: Annotated[float | None, Key("IMPACT_2_STOP_LAT", "deg", _LATITUDE)] = (
        None
    )
    impact_2_cross_track_km: Annotated[float | None, Key("IMPACT_2_CROSS_TRACK", "km")] = None
    impact_3_confidence_percent: Annotated[
        float | None, Key("IMPACT_3_CONFIDENCE", "%", PERCENT)
    ] = None
    impact_3_start_lon_deg: Annotated[
        float | None, Key("IMPACT_3_START_LON", "deg", _LONGITUDE)
    ] = None
    impact_3_start_lat_deg: Annotated[float | None, Key("IMPACT_3_START_LAT", "deg", _LATITUDE)] = (
        None
    )
    impact_3_stop_lon_deg: Annotated[float | None, Key("IMPACT_3_STOP_LON", "deg", _LONGITUDE)] = (
        None
    )
    impact_3_stop_lat_deg: Annotated[float | None, Key("IMPACT_3_STOP_LAT", "deg", _LATITUDE)] = (
        None
    )
    impact_3_cross_track_km: Annotated[float | None, Key("IMPACT_3_CROSS_TRACK", "km")] = None


@dataclass(frozen=True, slots=True, kw_only=True)
class RdmSpacecraftParameters:
    """Masses, areas and coefficients."""

    comments: tuple[str, ...] = ()
    wet_mass_kg: Annotated[float | None, Key("WET_MASS", "kg", NOT_NEGATIVE)] = None
    dry_mass_kg: Annotated[float | None, Key("DRY_MASS", "kg", NOT_NEGATIVE)] = None
    hazardous_substances: Annotated[str | None, Key("HAZARDOUS_SUBSTANCES")] = None
    solar_rad_area_m2: Annotated[float | None, Key("SOLAR_RAD_AREA", "m**2", NOT_NEGATIVE)] = None
    solar_rad_coeff: Annotated[float | None, Key("SOLAR_RAD_COEFF", "", NOT_NEGATIVE)] = None
    drag_area_m2: Annotated[float | None, Key("DRAG_AREA", "m**2", NOT_NEGATIVE)] = None
    drag_coeff: Annotated[float | None, Key("DRAG_COEFF", "", NOT_NEGATIVE)] = None
    rcs_m2: Annotated[float | None, Key("RCS", "m**2", NOT_NEGATIVE)] = None
    ballistic_coeff_kg_m2: Annotated[
        float | None, Key("BALLISTIC_COEFF", "kg/m**2", NOT_NEGATIVE)
    ] = None
    thrust_acceleration_m_s2: Annotated[float | None, Key("THRUST_ACCELERATION", "m/s**2")] = None


@dataclass(frozen=True, slots=True, kw_only=True)
class OdParameters:
    """The orbit determination behind the prediction."""

    comments: tuple[str, ...] = ()
    time_lastob_start: Annotated[Epoch | None, Key("TIME_LASTOB_START")] = None
    time_lastob_end: Annotated[Epoch | None, Key("TIME_LASTOB_END")] = None
    recommended_od_span_days: Annotated[
        float | None, Key("RECOMMENDED_OD_SPAN", "d", NOT_NEGATIVE)
    ] = None
    actual_od_span_days: Annotated[float | None, Key("ACTUAL_OD_SPAN", "d", NOT_NEGATIVE)] = None
    obs_available: Annotated[int | None, Key("OBS_AVAILABLE", "", POSITIVE)] = None
    obs_used: Annotated[int | None, Key("OBS_USED", "", POSITIVE)] = None
    tracks_available: Annotated[int | None, Key("TRACKS_AVAILABLE", "", POSITIVE)] = None
    tracks_used: Annotated[int | None, Key("TRACKS_USED", "", POSITIVE)] = None
    residuals_accepted_percent: Annotated[float | None, Key("RESIDUALS_ACCEPTED", "%", PERCENT)] = (
        None
    )
    weighted_rms: Annotated[float | None, Key("WEIGHTED_RMS", "", NOT_NEGATIVE)] = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Rdm:
    """One prediction of one re-entry. Its header needs a ``message_id``."""

    version: str = field(default="1.0", compare=False)
    header: Header = field(default_factory=Header)
    metadata: RdmMetadata
    reentry: Annotated[AtmosphericReentry, Child("atmosphericReentryParameters")]
    impact: Annotated[GroundImpact | None, Child("groundImpactParameters")] = None
    state: Annotated[StateVector | None, Child("stateVector")] = None
    covariance: Annotated[Covariance | None, Child("covarianceMatrix")] = None
    spacecraft: Annotated[RdmSpacecraftParameters | None, Child("spacecraftParameters")] = None
    od: Annotated[OdParameters | None, Child("odParameters")] = None
    user_defined: Annotated[UserDefined | None, Child("userDefinedParameters")] = None
    source: str = field(default="", compare=False)
    line: int | None = field(default=None, compare=False)

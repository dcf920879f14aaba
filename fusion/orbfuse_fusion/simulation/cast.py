"""A scenario's objects as true orbits, with the priors and references that the fit is given."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from orbfuse_ccsds import Message, OrbfuseError, Problem
from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.dynamics.body import Body, Manoeuvre
from orbfuse_fusion.dynamics.elements import from_keplerian, to_keplerian, true_anomaly_rad
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.propagator import PropagatedTrajectory
from orbfuse_fusion.dynamics.sgp4 import MeanElements, Sgp4Trajectory
from orbfuse_fusion.earth.constants import (
    EARTH_GM_M3_S2,
    EARTH_J2,
    EARTH_RADIUS_M,
    EARTH_ROTATION_RAD_S,
)
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.errors import PropagationError
from orbfuse_fusion.estimation.default_uncertainty import coefficient_priors
from orbfuse_fusion.estimation.inputs import Identity, Prior, Reference
from orbfuse_fusion.estimation.tle.from_states import fit_states
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.exchange.identity import key
from orbfuse_fusion.simulation.object_plan import ObjectPlan, PriorPlan, ReferencePlan
from orbfuse_fusion.simulation.scenario import Scenario
from orbfuse_fusion.simulation.truth import Chance, Dice, TrueOrbit

# An OPM gives areas and a mass; only their ratio matters.
_MASS_KG = 1000.0
_PACE_S = 6 * 3600
_KEPLER_GEO_M = (EARTH_GM_M3_S2 / EARTH_ROTATION_RAD_S**2) ** (1 / 3)
_GEOSTATIONARY_M = _KEPLER_GEO_M * (1 + EARTH_J2 / 2 * (EARTH_RADIUS_M / _KEPLER_GEO_M) ** 2)


@dataclass(frozen=True, slots=True, eq=False)
class Actor:
    """One object of a plan. ``listed`` is its element set, if it came from a file."""

    plan: ObjectPlan
    identity: Identity
    state: Floats
    listed: Prior | None = None


def actors(
    plan: ObjectPlan,
    start_tai_ns: int,
    earth: Earth,
    file: Sequence[Message],
    skipped: list[Problem],
) -> Iterator[Actor]:
    """Yield a plan's objects. Of a whole file, those that SGP4 cannot place go to ``skipped``.

    With a count they come in a fixed shuffle, so a small count is a fair sample of a larger one.
    """
    if plan.tle_file is None:
        yield Actor(plan, _identity(plan), _state(plan, start_tai_ns, earth))
        return
    catalogue = Catalogue(file, {}, earth)
    ids = catalogue.ids
    if not ids:
        cause, remedy = "The tle_file holds no orbit", "Give a file of TLEs or OMMs"
        raise OrbfuseError("NOT_AN_ELEMENT_SET", cause, remedy, str(plan.tle_file))
    if plan.id is not None:
        if (found := catalogue.find(plan.id)) is None:
            cause = f"The scenario's object {plan.id} is not in this file"
            raise OrbfuseError("OBJECT_UNKNOWN", cause, "Check its id", str(plan.tle_file))
        ids = [found]
    elif plan.count is not None:
        ids = [ids[index] for index in np.random.default_rng(0).permutation(len(ids))]
    for object_id in ids:
        try:
            yield _listed(
                plan, catalogue.prior(object_id, (start_tai_ns,) * 2), start_tai_ns, earth
            )
        except OrbfuseError as error:
            give_up(plan, object_id, error, skipped)


def give_up(plan: ObjectPlan, object_id: str, error: OrbfuseError, skipped: list[Problem]) -> None:
    """Note that one of a file's many objects cannot be flown, or refuse if it was asked for."""
    fault = error.problem
    cause = f"Object {object_id}: {fault.cause}"
    if plan.id is not None:
        raise OrbfuseError(fault.reason, cause, fault.remedy, fault.source, fault.line) from None
    skipped.append(dataclasses.replace(fault, cause=cause))


def true_orbit(actor: Actor, scenario: Scenario, environment: Environment, dice: Dice) -> TrueOrbit:
    """Return an object's real motion under the truth's environment."""
    plan = actor.plan
    body = Body(radiation_m2_kg=plan.radiation_m2_kg, drag_m2_kg=plan.drag_m2_kg)
    radiation, drag = body.radiation_or_default_m2_kg, body.drag_or_default_m2_kg
    if actor.listed is not None:
        listed = dataclasses.replace(actor.listed, body=body)
        radiation, drag = coefficient_priors(listed, actor.state)[0].tolist()
    body, state = Body(radiation_m2_kg=radiation, drag_m2_kg=drag), actor.state
    if actor.listed is not None and actor.listed.elements is not None:
        flown = PropagatedTrajectory(environment, scenario.start_tai_ns, state, body)
        state = _keeping_pace(flown, actor.listed.elements)
    burns = tuple(
        Manoeuvre(
            start_tai_ns=scenario.tai_ns(burn.at_hours),
            delta_v_m_s=burn.delta_v_rtn_m_s,
            axes="RTN",
            duration_s=burn.duration_s,
        )
        for burn in sorted(plan.manoeuvres, key=lambda burn: burn.at_hours)
    )
    return TrueOrbit(
        environment=environment,
        epoch_tai_ns=scenario.start_tai_ns,
        state=state,
        body=dataclasses.replace(body, manoeuvres=burns),
        unmodelled=plan.unmodelled,
        dice=dice,
    )


def prior(actor: Actor, orbit: TrueOrbit) -> Prior:
    """Return what the fit is told of an object: the truth at the start, plus errors."""
    if actor.listed is not None and actor.plan.prior is None:
        return dataclasses.replace(actor.listed, identity=actor.identity)
    plan, random = actor.plan.prior or PriorPlan(), orbit.dice(Chance.PRIOR)
    sigmas = np.repeat([plan.position_sigma_m, plan.velocity_sigma_m_s], 3)
    errors = sigmas * random.standard_normal(6)
    errors[:3] = plan.position_error_m or errors[:3]
    errors[3:] = plan.velocity_error_m_s or errors[3:]
    state = orbit.state + errors
    if plan.format == "tle":
        earth, start = orbit.environment.earth, actor.listed.elements if actor.listed else None
        elements = fit_states(orbit.epoch_tai_ns, state, earth, start=start).elements
        state = Sgp4Trajectory(elements, earth).states(elements.epoch_tai_ns)[0]
        epoch = elements.epoch_tai_ns
        return Prior(identity=actor.identity, epoch_tai_ns=epoch, state=state, elements=elements)
    scales = np.exp(plan.coefficient_sigma * random.standard_normal(2))
    if plan.coefficient_error is not None:
        scales[:] = 1 + plan.coefficient_error
    return Prior(
        identity=actor.identity,
        epoch_tai_ns=orbit.epoch_tai_ns,
        state=state,
        covariance=np.diag(sigmas**2),
        body=Body(
            radiation_m2_kg=float(scales[0]) * orbit.body.radiation_or_default_m2_kg,
            drag_m2_kg=float(scales[1]) * orbit.body.drag_or_default_m2_kg,
            mass_kg=_MASS_KG,
        ),
    )


def reference(plan: ReferencePlan, orbit: TrueOrbit, end_tai_ns: int) -> Reference:
    """Return noisy true positions that cover the span from the start to a time."""
    step_ns = round(plan.step_s * 1e9)
    tai_ns = np.arange(orbit.epoch_tai_ns, end_tai_ns + step_ns, step_ns)
    noise_m = plan.sigma_m * orbit.dice(Chance.REFERENCE).standard_normal((len(tai_ns), 3))
    return Reference(
        tai_ns=tai_ns,
        position_m=orbit.states(tai_ns)[:, :3] + noise_m,
        covariance_m2=np.tile(plan.sigma_m**2 * np.eye(3), (len(tai_ns), 1, 1)),
    )


def _keeping_pace(flown: PropagatedTrajectory, elements: MeanElements) -> Floats:
    """Return SGP4's state with its speed trimmed, so that the integrated orbit keeps SGP4's pace.

    SGP4 leaves out short-period terms, so one of its states has the wrong energy, by as much as
    100 km a day along the track. The element set would be a far worse prior than a real one.
    """
    state, period_s = flown.state, math.tau / elements.mean_motion_rad_s
    span_s = period_s * math.ceil(_PACE_S / period_s)
    later = np.array([flown.epoch_tai_ns + round(span_s * 1e9)])
    try:
        wanted = Sgp4Trajectory(elements, flown.environment.earth).states(later)[0]
        lead_s = (flown.states(later)[0] - wanted)[:3] @ wanted[3:] / (wanted[3:] @ wanted[3:])
    except PropagationError:
        return state
    # The period grows by 3 a v dv / GM of itself.
    share = lead_s / span_s * EARTH_GM_M3_S2 / (3 * to_keplerian(state)[0] * state[3:] @ state[3:])
    return np.asarray(state * np.repeat([1, 1 + share], 3))


def _identity(plan: ObjectPlan) -> Identity:
    label = plan.id or ""
    number = int(label) if label.isascii() and label.isdigit() and len(label) <= 9 else None
    object_id = label if number is None else key(label)
    return Identity(id=object_id, name=plan.name or "", catalogue_number=number)


def _listed(plan: ObjectPlan, listed: Prior, start_tai_ns: int, earth: Earth) -> Actor:
    if listed.elements is None:
        raise OrbfuseError(
            "NOT_AN_ELEMENT_SET", "Its orbit is not a TLE or an OMM", "Give it by its state"
        )
    identity = dataclasses.replace(listed.identity, name=plan.name or listed.identity.name)
    state = Sgp4Trajectory(listed.elements, earth).states(start_tai_ns)[0]
    return Actor(plan, identity, state, listed)


def _state(plan: ObjectPlan, start_tai_ns: int, earth: Earth) -> Floats:
    if plan.state is not None:
        return np.asarray(1e3 * np.array([*plan.state.position_km, *plan.state.velocity_km_s]))
    if (given := plan.elements) is not None:
        angles = np.radians(
            [given.inclination_deg, given.ascending_node_deg, given.argument_of_perigee_deg]
        )
        anomaly = true_anomaly_rad(np.radians(given.mean_anomaly_deg), np.array(given.eccentricity))
        size_m = 1e3 * given.semi_major_axis_km
        return from_keplerian(np.array([size_m, given.eccentricity, *angles, anomaly]))
    longitude = math.radians(plan.geostationary_longitude_deg or 0.0)
    at_rest = _GEOSTATIONARY_M * np.array([math.cos(longitude), math.sin(longitude), 0, 0, 0, 0])
    return earth.to_gcrf("ITRF", start_tai_ns, at_rest)

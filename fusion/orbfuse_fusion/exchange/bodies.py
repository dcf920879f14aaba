"""An object's mass and areas, from its orbit's message and from the settings."""

from collections.abc import Iterable
from typing import Any

from orbfuse_ccsds import MessageError, Problem, SpacecraftParameters
from orbfuse_fusion.dynamics.body import Body, Manoeuvre
from orbfuse_fusion.exchange.settings import ObjectSettings

# Several times that of the thinnest foil.
_MOST_M2_KG = 1e3
_TYPICAL_COEFFICIENTS = {"radiation": 1.3, "drag": 2.2}


def body_of(
    object_id: str,
    own: ObjectSettings,
    given: SpacecraftParameters | None,
    burns: Iterable[Manoeuvre],
    tai_ns: int,
    source: str,
    warnings: list[Problem],
) -> Body:
    """Return the body before some burns, given a message of some epoch. The settings prevail."""

    def warn(**problem: Any) -> None:
        warnings.append(Problem(**problem, object_id=object_id))

    # A mass of zero marks a block that was filled only to be there.
    if given is None or given.mass_kg == 0:
        given = SpacecraftParameters()
    # A message's mass is that at its epoch (ODM 3.2.4.3), and a body's that before any burn.
    mass_kg = own.mass_kg or given.mass_kg
    mass_kg = mass_kg and mass_kg + _burnt_kg(burns, tai_ns)

    def per_kg(force: str, area_m2: float | None, coefficient: float | None) -> float | None:
        own_area, own_coefficient = (
            getattr(own, f"{force}_{x}") for x in ("area_m2", "coefficient")
        )
        area_m2 = _first(own_area, area_m2)
        coefficient = _first(own_coefficient, coefficient, _TYPICAL_COEFFICIENTS[force])
        if area_m2 == 0 or coefficient == 0:
            return 0.0
        if area_m2 and coefficient and mass_kg:
            if 0 < (ratio := area_m2 * coefficient / mass_kg) < _MOST_M2_KG:
                return ratio
            cause = f"No object has the {ratio:.3g} m²/kg that {object_id} is given for {force}"
            remedy = "Write the area in m² and the mass in kg"
            raise MessageError("ORBIT_UNPHYSICAL", cause, remedy, source)
        if own_area or own_coefficient:
            cause = f"The {force} settings of {object_id} are incomplete and are not used"
            remedy = f"Give both mass_kg and {force}_area_m2"
            warn(reason="BODY_INCOMPLETE", cause=cause, remedy=remedy)
        elif area_m2:
            cause = f"The {force} area of {object_id} comes without a mass and is not used"
            warn(reason="BODY_INCOMPLETE", cause=cause, remedy="Add MASS", source=source)
        return None

    return Body(
        mass_kg=mass_kg,
        radiation_m2_kg=per_kg("radiation", given.solar_rad_area_m2, given.solar_rad_coeff),
        drag_m2_kg=per_kg("drag", given.drag_area_m2, given.drag_coeff),
    )


def _burnt_kg(burns: Iterable[Manoeuvre], tai_ns: int) -> float:
    """Return the mass that burns have used by a time."""
    return sum(
        -burn.delta_mass_kg * min(elapsed_s / (burn.duration_s or elapsed_s), 1.0)
        for burn in burns
        if (elapsed_s := (tai_ns - burn.start_tai_ns) / 1e9) > 0
    )


def _first(*values: float | None) -> float | None:
    return next((value for value in values if value is not None), None)

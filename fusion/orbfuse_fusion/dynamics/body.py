"""What the forces need to know about an object."""

from dataclasses import dataclass
from typing import Literal

Axes = Literal["GCRF", "RTN", "TNW"]

# For an object of unknown shape: 0.01 m² a kilogram, with coefficients of 1.3 and 2.2.
DEFAULT_RADIATION_M2_KG = 0.013
DEFAULT_DRAG_M2_KG = 0.022


@dataclass(frozen=True, slots=True, kw_only=True)
class Manoeuvre:
    """A burn of constant thrust, or an impulse if it lasts no time.

    The state at the very time of an impulse is the one before it.

    Attributes:
        delta_v_m_s: The change of velocity along ``axes``; RTN and TNW turn with the object.
        delta_mass_kg: Zero or negative. It counts only if the body's mass is known.
    """

    start_tai_ns: int
    delta_v_m_s: tuple[float, float, float]
    axes: Axes = "GCRF"
    duration_s: float = 0.0
    delta_mass_kg: float = 0.0

    @property
    def end_tai_ns(self) -> int:
        """When the burn stops."""
        return self.start_tai_ns + round(self.duration_s * 1e9)


@dataclass(frozen=True, slots=True, kw_only=True)
class Body:
    """An object as a sphere, before its first manoeuvre. ``None`` means unknown.

    Attributes:
        radiation_m2_kg: CrA/m.
        drag_m2_kg: CdA/m.
    """

    radiation_m2_kg: float | None = None
    drag_m2_kg: float | None = None
    mass_kg: float | None = None
    manoeuvres: tuple[Manoeuvre, ...] = ()

    @property
    def radiation_or_default_m2_kg(self) -> float:
        """CrA/m, or a typical value."""
        return DEFAULT_RADIATION_M2_KG if self.radiation_m2_kg is None else self.radiation_m2_kg

    @property
    def drag_or_default_m2_kg(self) -> float:
        """CdA/m, or a typical value."""
        return DEFAULT_DRAG_M2_KG if self.drag_m2_kg is None else self.drag_m2_kg

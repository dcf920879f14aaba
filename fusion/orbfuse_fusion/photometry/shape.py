"""A faceted body, its model file, and the light that it reflects as it spins."""

import math
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator
from scipy.spatial.transform import Rotation

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.photometry.view import STANDARD_RANGE_M
from orbfuse_fusion.section import Section
from orbfuse_fusion.simulation.scenario import utc_text

_SUN_MAG = -26.74
_CYLINDER_SIDES = 24


def _unit(vector: tuple[float, ...]) -> tuple[float, ...]:
    if not (length := math.hypot(*vector)):
        raise ValueError("a direction cannot be zero")
    return tuple(part / length for part in vector)


_Direction = Annotated[tuple[float, float, float], AfterValidator(_unit)]
_Size = Annotated[float, Field(ge=1e-6, le=1e6)]


class Surface(Section):
    """The shares of light that are reflected diffusely and in a glint, and the glint's width."""

    diffuse: float = Field(default=0.2, ge=0, le=1)
    specular: float = Field(default=0.0, ge=0, le=1)
    glint_deg: float = Field(default=10.0, ge=0.5, le=45)

    @model_validator(mode="after")
    def _conserves_light(self) -> Self:
        if not 0 < self.diffuse + self.specular <= 1:
            raise ValueError("diffuse and specular must add up to more than 0 and at most 1")
        return self


class Box(Surface):
    """A box along the body's axes."""

    size_m: tuple[_Size, _Size, _Size]

    def faces(self) -> Floats:
        """Return each face's outward normal times its area, shape (k, 3)."""
        areas = np.diag(math.prod(self.size_m) / np.array(self.size_m))
        return np.vstack([areas, -areas])


class Cylinder(Surface):
    """A closed cylinder."""

    diameter_m: _Size
    length_m: _Size
    axis: _Direction = (1.0, 0.0, 0.0)

    def faces(self) -> Floats:
        """Return each face's outward normal times its area, shape (k, 3)."""
        turn = np.arange(_CYLINDER_SIDES) * math.tau / _CYLINDER_SIDES
        sides = np.column_stack([np.cos(turn), np.sin(turn), 0 * turn])
        sides *= math.pi * self.diameter_m * self.length_m / _CYLINDER_SIDES
        ends = np.outer([1, -1], [0, 0, math.pi * self.diameter_m**2 / 4])
        return np.asarray(np.vstack([sides, ends]) @ axes_about(np.array(self.axis)))


class Facet(Surface):
    """One side of a flat plate."""

    normal: _Direction
    area_m2: _Size

    def faces(self) -> Floats:
        """Return the outward normal times the area, shape (1, 3)."""
        return np.asarray(self.area_m2 * np.array([self.normal]))


class SpinPlan(Section):
    """A steady right-handed spin about a pole in GCRF. ``angle_deg`` holds at ``epoch``."""

    period_s: float = Field(ge=1e-3, le=1e9)
    right_ascension_deg: float = Field(ge=-360, le=360)
    declination_deg: float = Field(ge=-90, le=90)
    angle_deg: float = 0.0
    epoch: Annotated[str, BeforeValidator(utc_text)] | None = None


class Model(Section):
    """A model file: the parts of a body, the body axis that it spins about, and perhaps a spin."""

    spin_axis: _Direction = (0.0, 0.0, 1.0)
    boxes: tuple[Box, ...] = ()
    cylinders: tuple[Cylinder, ...] = ()
    facets: tuple[Facet, ...] = ()
    spin: SpinPlan | None = None

    @model_validator(mode="after")
    def _has_a_part(self) -> Self:
        if not (self.boxes or self.cylinders or self.facets):
            raise ValueError("give at least one of [[boxes]], [[cylinders]] and [[facets]]")
        return self


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Shape:
    """Facets that cast no shadows on each other, in body axes whose third is the spin axis.

    Attributes:
        normals: Shape (k, 3).
        diffuse_m2: Area times reflectance, shape (k,), as is ``specular_m2``.
        sharpness: The power of the cosine between normal and bisector in a glint.
    """

    normals: Floats
    diffuse_m2: Floats
    specular_m2: Floats
    sharpness: Floats

    @classmethod
    def of(cls, model: Model) -> Self:
        """Return a model's facets."""
        parts: list[Box | Cylinder | Facet] = [*model.boxes, *model.cylinders, *model.facets]
        rows = [(*face, p.diffuse, p.specular, p.glint_deg) for p in parts for face in p.faces()]
        faces, (diffuse, specular, glint_deg) = np.array(rows)[:, :3], np.array(rows)[:, 3:].T
        areas = np.linalg.norm(faces, axis=1)
        return cls(
            normals=faces / areas[:, None] @ axes_about(np.array(model.spin_axis)).T,
            diffuse_m2=areas * diffuse,
            specular_m2=areas * specular,
            sharpness=math.log(0.5) / np.log(np.cos(np.radians(glint_deg))),
        )

    def magnitudes(self, to_sun: Floats, to_site: Floats, angle_rad: Floats) -> Floats:
        """Return the V magnitude from 1,000 km: Lambert's law and a normalised Blinn-Phong glint.

        Args:
            to_sun: In the `axes_about` the pole, shape (n, 3), as is ``to_site``.
            angle_rad: By which the body has turned from those axes, shape (..., n).
        """
        cosine, sine = np.cos(angle_rad), np.sin(angle_rad)
        lit, seen = (
            np.stack([x * cosine + y * sine, y * cosine - x * sine, z + 0 * sine], axis=-1)
            @ self.normals.T
            for x, y, z in (to_sun.T, to_site.T)
        )
        both = np.maximum(lit, 0) * np.maximum(seen, 0)
        area_m2 = both @ self.diffuse_m2 / math.pi
        if (shiny := self.specular_m2 > 0).any():
            between = np.linalg.norm(to_sun + to_site, axis=1, keepdims=True) + 1e-12
            facing, power = (lit + seen)[..., shiny] / between, self.sharpness[shiny]
            glints = both[..., shiny] * np.maximum(facing, 0) ** power
            area_m2 += glints @ (self.specular_m2[shiny] * (power + 8) / (8 * math.pi))
        # A trace of light stands for the edges and the Earth's shine, and keeps the result finite.
        area_m2 += 1e-5 * (self.diffuse_m2 + self.specular_m2).sum()
        return np.asarray(_SUN_MAG - 2.5 * np.log10(area_m2 / STANDARD_RANGE_M**2))


def axes_about(pole: Floats) -> Floats:
    """Return right-handed axes as rows: the ascending node of a pole's equator first, it last."""
    node = math.atan2(pole[0], -pole[1]) if pole[0] or pole[1] else 0.0
    tilt = math.atan2(math.hypot(pole[0], pole[1]), pole[2])
    return np.asarray(Rotation.from_euler("ZX", [node, tilt]).as_matrix().T)

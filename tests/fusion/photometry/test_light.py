import math

import numpy as np
import pytest
from skyfield.api import EarthSatellite, load, wgs84

from orbfuse_fusion.photometry.shape import Model, Shape
from orbfuse_fusion.photometry.spin import Pass, fit_spin, synthetic
from tests.fusion.photometry.scenes import EXAMPLE, view_at

POLE = np.array([0.48, -0.6, 0.64])


def shape_of(**parts):
    return Shape.of(Model.model_validate(parts))


def test_the_view_matches_skyfield():
    times = load.timescale().utc(2024, 7, 30, 21, 24, [0, 200, 400])
    satellite = EarthSatellite(*(EXAMPLE / "orbit.tle").read_text().splitlines())
    seen, view = (satellite - wgs84.latlon(48, 20, 300)).at(times), view_at([0, 200, 400])
    # Skyfield leaves out the light time here, in which the object moves by under 100 m.
    assert -view.to_site * view.range_m[:, None] == pytest.approx(seen.position.m.T, abs=150)
    assert view.elevation_rad == pytest.approx(seen.altaz()[0].radians, abs=1e-4)
    assert view.air_mass == pytest.approx(1 / np.sin(view.elevation_rad), rel=0.03)


def test_a_faceted_sphere_follows_lamberts_closed_form():
    height = 1 - (2 * np.arange(500) + 1) / 500
    around = np.sqrt(1 - height**2) * np.exp(2.399963j * np.arange(500))
    normals = np.column_stack([around.real, around.imag, height]).tolist()
    sphere = shape_of(facets=[{"normal": n, "area_m2": 4 * math.pi / 500} for n in normals])
    view = view_at([0, 200, 400])
    magnitudes = synthetic(sphere, view, POLE, np.zeros(3)) - view.phase_mag()
    # At 90 degrees, a sphere of radius R sends 2 albedo R^2 / (3 pi r^2) of the Sun's flux.
    assert magnitudes == pytest.approx(
        -26.74 - 2.5 * math.log10(0.4 / 3 / math.pi / 1e12), abs=0.01
    )


def test_the_spin_is_right_handed():
    plate, towards_y = shape_of(facets=[{"normal": [1, 0, 0], "area_m2": 1}]), np.eye(3)[[1]]
    turns = np.radians([[0], [90], [180], [270]])
    assert plate.magnitudes(towards_y, towards_y, turns).argmin() == 1


def test_a_symmetric_body_gives_its_whole_turn_and_a_wrong_shape_is_noticed():
    box, view = shape_of(boxes=[{"size_m": [3, 2, 1]}]), view_at(np.arange(0, 400, 3.0))
    values = synthetic(box, view, POLE, 1 + math.tau * view.seconds / 41)
    values += np.random.default_rng(0).normal(0, 0.05, len(values))
    passes = [Pass(view=view, magnitudes=values, period_s=20.5, scatter_mag=0.1)]
    fit = fit_spin(box, passes)
    spin = max(fit.solutions, key=lambda solution: solution.pole @ POLE)
    assert fit.explained
    assert math.acos(spin.pole @ POLE) < 3.5 * spin.pole_sigma_rad < 0.2
    assert abs(spin.period_s - 41) < 3.5 * spin.period_sigma_s < 0.41
    wrong = fit_spin(shape_of(facets=[{"normal": [1, 0, 0], "area_m2": 1}]), passes)
    assert (wrong.explained, wrong.solutions[0].pole_sigma_rad) == (False, None)


def test_one_aspect_leaves_several_poles_and_the_true_one_is_among_them():
    box, view = shape_of(boxes=[{"size_m": [3, 2, 1]}]), view_at(np.arange(0, 4, 0.05))
    values = synthetic(box, view, POLE, 1 + math.tau * view.seconds / 1.3)
    values += np.random.default_rng(0).normal(0, 0.05, len(values))
    fit = fit_spin(box, [Pass(view=view, magnitudes=values, period_s=0.65, scatter_mag=0.05)])
    assert len(fit.solutions) > 1
    assert any(math.acos(s.pole @ POLE) < 3.5 * s.pole_sigma_rad for s in fit.solutions)

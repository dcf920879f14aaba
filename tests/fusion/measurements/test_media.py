import numpy as np
import pytest

from orbfuse_fusion.measurements import kernels, media


def column(*values):
    return [np.array([value], dtype=float) for value in values]


def delay_m(elevation_deg, dry, wet=(0, 0, 0, 0), height_km=0.0):
    block = np.zeros(kernels.SITE_SIZE)
    block[kernels.DRY_LAYER :] = [*dry, *wet, height_km]
    return kernels.troposphere_m(block, 0, np.sin(np.radians(elevation_deg)))


def test_laser_zenith_delay_matches_the_iers_test_case():
    layer = media.laser_layer(
        *column(np.radians(30.67166667), 2010.344, 79841.88, 300, 1432.2, 532e-9)
    )
    # FCUL_ZD_HPA's stated output, which the routine itself misses by 4 µm.
    assert layer[0, 0] == pytest.approx(1.935225924846803, abs=5e-6)


def test_laser_mapping_matches_the_iers_test_case():
    layer = media.laser_layer(*column(np.radians(30.67166667), 2075, 8e4, 300.15, 1400, 532e-9))[0]
    assert delay_m(15, layer) / layer[0] == pytest.approx(3.800243667312344, abs=1e-9)  # FCUL_A


def test_radio_mapping_agrees_with_the_global_mapping_function():
    # The IERS test case of GMF, a later model: Green Bank, 12 August 2009. They differ by 0.02%.
    dry, wet = media.radio_layers(*column(0.6708665767, 844.715, 91807, 292.5, 1500, 224))
    elevation_deg = 90 - np.degrees(1.278564131)
    dry_map = delay_m(elevation_deg, dry[0], height_km=0.844715) / dry[0, 0]
    assert dry_map == pytest.approx(3.425245519, rel=3e-4)
    assert delay_m(elevation_deg, wet[0]) / wet[0, 0] == pytest.approx(3.449589116, rel=3e-4)


def test_saturated_vapour_pressure_matches_the_steam_table():
    # 2339 Pa at 20 °C, and 0.4% more in air.
    assert media.vapour_pressure_pa(*column(101325, 293.15, 1))[0] == pytest.approx(2348.6, abs=1)


def test_standard_weather_matches_the_iso_table():
    pressure_pa, temperature_k, _ = media.standard_weather(np.array([2000.0]))
    assert (pressure_pa[0], temperature_k[0]) == pytest.approx((79495, 275.15), abs=1)

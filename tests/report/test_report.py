import dataclasses
from concurrent.futures import ThreadPoolExecutor

import matplotlib as mpl
import numpy as np
import pytest
from lxml import etree, html

from orbfuse_fusion.estimation.results import Residuals
from orbfuse_fusion.jobs.result import JobResult
from orbfuse_fusion.report import plots, units
from orbfuse_fusion.report.html import render
from orbfuse_fusion.report.orbits import rtn_sigmas
from orbfuse_fusion.report.series import split
from tests.report import made_up

MARKUP = "<script>alert(1)</script>$\\frac{$&"
TIMES = made_up.START + np.arange(50) * 10**11


@pytest.fixture(scope="module")
def page():
    result = made_up.result(("A", "B", "C", MARKUP), (MARKUP, "2", "3"), text=MARKUP)
    return html.fromstring(render(dataclasses.replace(result, holdout=None)))


def text_of(page, section):
    return " ".join(page.get_element_by_id(section).text_content().split())


def test_names_stay_text(page):
    assert not page.xpath("//script")
    for section in ("attention", "objects", "sensors", "biases", "chain", "warnings", "inputs"):
        assert MARKUP in text_of(page, section)


def test_page_needs_nothing_else_and_its_links_lead_somewhere(page):
    assert not page.xpath("//*[@src] | //link")
    for target in page.xpath("//@href"):
        page.get_element_by_id(target.removeprefix("#"))


def test_trouble_comes_first(page):
    assert page.xpath("//section/@id")[0] == "attention"
    assert f"Sensor {MARKUP} is suspect" in text_of(page, "attention")
    assert "Object 3 failed" in text_of(page, "attention")
    assert page.xpath("//*[@id='objects']//tbody/tr/th")[0].text.strip() == "3"
    assert "251.3 ± 1.3 ms" in text_of(page, "biases")


def test_run_in_which_everything_failed_has_a_report():
    full = made_up.result()
    nothing = Residuals(
        measurements=full.residuals.measurements.take(slice(0)),
        before=np.empty((0, 2)),
        after=np.empty((0, 2)),
        used=np.empty(0, dtype=bool),
    )
    result = JobResult(method="refine", objects={"3": full.objects["3"]}, residuals=nothing)
    assert "Object 3 failed" in text_of(html.fromstring(render(result)), "attention")


def test_report_of_a_catalogue_stays_small_and_says_what_it_leaves_out():
    sensors, objects = [f"S{n}" for n in range(40)], [str(n) for n in range(10_000)]
    text = render(dataclasses.replace(made_up.result(sensors, objects, 500_000), holdout=None))
    assert len(text.encode()) < 2_500_000
    assert "Showing 200 of 10,000 objects" in text
    assert "Object 9999 failed" in text


def test_rms_is_per_component_and_of_the_rows_used():
    residuals = made_up.result(("A",), rows=3).residuals
    after = np.array([[1e3, 1e3], [3.0, 4.0], [-4.0, 3.0]])
    (series,) = split(dataclasses.replace(residuals, after=after))
    assert sorted(series.used) == [False, True, True]
    assert series.rms(series.after) == pytest.approx(5 / 2**0.5)


def test_rtn_sigmas_follow_the_orbit():
    over_y_moving_north = np.array([[0, 7e6, 0, 0, 0, 7e3]])
    covariance = np.diag([1.0, 4, 9, 0, 0, 0])[None]
    assert rtn_sigmas(over_y_moving_north, covariance)[0] == pytest.approx([2, 3, 1])


def test_plots_are_the_same_from_any_thread_and_under_any_style():
    def plot(_):
        return plots.bias_plot(TIMES, np.ones(50), np.ones(50), units.LENGTH, title=MARKUP)

    alone = plot(0)
    with mpl.rc_context({"text.usetex": True, "font.size": 30}), ThreadPoolExecutor(4) as pool:
        assert set(pool.map(plot, range(4))) == {alone}
        assert mpl.rcParams["font.size"] == 30
    assert etree.fromstring(alone)[0].text == MARKUP


@pytest.mark.parametrize("values", [[0.0], [np.nan, np.nan], [1e-300, 1e30]])
def test_odd_residuals_still_plot(values):
    (series,) = split(made_up.result(("A",), rows=len(values)).residuals)
    svg = plots.residual_plot(series, np.column_stack([values, values]), title="")
    assert "(UTC)" in etree.fromstring(svg).xpath("string()")


def test_thinning_keeps_a_stray():
    crowd = np.random.default_rng(0).normal(size=100_000)
    crowd[777] = 30
    x, y = plots._thinned(np.arange(100_000.0), crowd)
    assert len(x) <= 400
    assert y.max() == 30


@pytest.mark.parametrize(
    ("value", "sigma", "quantity", "text"),
    [
        (0.2501, 0.0018, units.TIME, "250.1 ± 1.8 ms"),
        (17_234.56, 1.69, units.LENGTH, "17,234.6 ± 1.7 m"),
        (-1e-9, 0.01, units.LENGTH, "0 ± 10 mm"),
        (0.0, 1e-6, units.TIME, "0.0 ± 1.0 µs"),
        (500.0, 0.0, units.LENGTH, "500 m"),
    ],
)
def test_value_is_rounded_to_its_sigma(value, sigma, quantity, text):
    assert units.with_sigma(value, sigma, quantity) == text

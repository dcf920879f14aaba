import datetime
import re

import numpy as np
import pytest
from lxml import etree
from matplotlib.dates import num2date
from matplotlib.figure import Figure

from orbfuse_fusion.earth.time import parse_utc
from orbfuse_fusion.report.canvas import paint_on
from orbfuse_fusion.report.chart import BLUE, Axis, Band, Chart, Dots, Line, days
from orbfuse_fusion.report.svg import draw

PLAIN = Axis("x", 0, 10)


def at(*times):
    return days(np.array([parse_utc(time) for time in times]))


def drawn(chart):
    """Return the frame of the axes, and the place of each text."""
    root = etree.fromstring(draw(chart, "title"))
    texts = {t.text: (float(t.get("x")), float(t.get("y"))) for t in root.findall("{*}text")}
    return root.find("{*}svg"), texts


@pytest.mark.parametrize(
    ("across", "x", "x_text", "up", "y", "y_text"),
    [
        (PLAIN, 4, "4", Axis("y", -0.31, 0.1), -0.2, "\N{MINUS SIGN}0.2"),
        (Axis("x", 0, 3, ticks={1.5: "a"}), 1.5, "a", Axis("y", 0.1, 1e3, "log"), 10, "10"),
        (
            Axis.of_time(at("2016-12-31T19:10", "2017-01-01T05:00")),
            at("2017-01-01T03:00")[0],
            "03:00",
            Axis("y", 100_001, 100_005),
            100_002,
            "100002",
        ),
    ],
)
def test_a_point_lies_at_the_ticks_that_name_its_values(across, x, x_text, up, y, y_text):
    frame, texts = drawn(Chart(across, up, [Dots([x], [y], BLUE)]))

    place = re.match(r"M(\S+) (\S+)h", frame[-1].get("d"))
    assert float(frame.get("x")) + float(place[1]) == pytest.approx(texts[x_text][0], abs=0.11)
    # A text stands on its baseline, a third of its size below its tick.
    assert float(frame.get("y")) + float(place[2]) == pytest.approx(texts[y_text][1] - 3, abs=0.11)


@pytest.mark.parametrize("seconds", [0, 1, 100, 5e3, 9e4, 3e5, 4e6, 4e7, 1e9])
def test_any_span_of_time_gets_a_few_ticks_and_its_year(seconds):
    x = at("2021-06-09T12:00")[0] + np.array([0, seconds / 86_400])

    _, texts = drawn(Chart(Axis.of_time(x), Axis("y", 0, 1, ticks={}), []))

    assert 2 <= len(texts.keys() - {"Time (UTC)"}) - 1 <= 6
    assert any(text.startswith("202") for text in texts)


def test_a_line_breaks_at_a_missing_value_and_nothing_drawn_is_no_number():
    y = np.array([1, 2, np.nan, 3, 4])
    marks = [Band(range(5), y, y + 1), Dots([], [], BLUE), Line(range(5), y, BLUE, label="<b>")]

    frame, texts = drawn(Chart(PLAIN, Axis.around("y", np.full(3, np.nan)), marks))

    assert re.sub(r"[^ML]", "", frame[-1].get("d")) == "MLML"
    assert b"nan" not in etree.tostring(frame) and "<b>" in texts


def test_a_users_axes_get_the_same_dates():
    x = at("2021-06-09T12:00", "2021-06-10T00:00")

    axes = paint_on(Figure().subplots(), Chart(Axis.of_time(x), PLAIN, [Line(x, [1, 2], BLUE)]))

    first = num2date(axes.lines[0].get_xdata()[0])
    assert first == datetime.datetime(2021, 6, 9, 12, tzinfo=datetime.UTC)

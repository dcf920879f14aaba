"""A chart as a small ``<svg>`` element.

Loading matplotlib takes longer than refining an orbit, and a report has dozens of charts.
"""

import datetime
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from markupsafe import escape
from numpy.typing import ArrayLike

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.report.chart import FAINT, GREY, INK, Axis, Band, Chart, Dots, Line, Mark

# The whole element, and the frame of its axes, in points.
_WHOLE_WIDTH, _WHOLE_HEIGHT = 374, 187
_LEFT, _TOP, _WIDTH, _HEIGHT = 54, 22, 302, 129
_LETTER, _SAMPLE = 5.0, 13
_DASHES = {"-": "none", "--": "5 2", ":": "1.3 2.2"}
_MOST_STEPS = 5
_DAY_S = 86_400
_CLOCK_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600)
_ORIGIN = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


def draw(chart: Chart, title: str) -> str:
    """Return the element. The title is plain text, for a screen reader."""
    bands = [_shape(mark, chart) for mark in chart.marks if isinstance(mark, Band)]
    others = [_shape(mark, chart) for mark in chart.marks if not isinstance(mark, Band)]
    across, up, bottom = _ticks(chart.x), _ticks(chart.y), _TOP + _HEIGHT
    xs, ys = _WIDTH * _shares(chart.x, [*across]), _HEIGHT * (1 - _shares(chart.y, [*up]))
    grid = "".join(f"M0 {y:.1f}h{_WIDTH}" for y in ys)
    ticks = "".join(f"M{_LEFT + x:.1f} {bottom}v3.5" for x in xs)
    texts = [
        *(_text(_LEFT + x, bottom + 14, t) for x, t in zip(xs, across.values(), strict=True)),
        *(_text(_LEFT - 5, _TOP + y + 3, t, "end") for y, t in zip(ys, up.values(), strict=True)),
        _text(_LEFT + _WIDTH / 2, bottom + 29, chart.x.label),
        _text(_LEFT + _WIDTH, bottom + 29, _date(chart.x), "end"),
        f'<g transform="rotate(-90)">{_text(-_TOP - _HEIGHT / 2, 10, chart.y.label)}</g>',
    ]
    # The inner element cuts off whatever lies beyond the axes.
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WHOLE_WIDTH} {_WHOLE_HEIGHT}" '
        f'class="plot" role="img" stroke-linejoin="round" font-family="sans-serif" font-size="9" '
        f'fill="{INK}"><title>{escape(title)}</title>'
        f'<svg x="{_LEFT}" y="{_TOP}" width="{_WIDTH}" height="{_HEIGHT}">{"".join(bands)}'
        f'<path d="{grid}" stroke="{FAINT}" stroke-width="0.8"/>{"".join(others)}</svg>'
        f'<path d="M{_LEFT} {bottom}h{_WIDTH}{ticks}" stroke="{GREY}" stroke-width="0.8"/>'
        f"{''.join(texts)}{''.join(_legend(chart.marks))}</svg>"
    )


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'


def _shares(axis: Axis, values: ArrayLike) -> Floats:
    """Return how far along an axis some values lie, from 0 to 1 between its ends."""
    numbers = np.append([axis.low, axis.high], values)
    with np.errstate(all="ignore"):
        numbers = np.log(numbers) if axis.scale == "log" else numbers
        return np.asarray(np.clip((numbers[2:] - numbers[0]) / (numbers[1] - numbers[0]), -50, 50))


def _shape(mark: Mark, chart: Chart) -> str:
    if isinstance(mark, Band):
        x, low, high = np.broadcast_arrays(mark.x, mark.low, mark.high)
        x, y = np.append(x, x[::-1]), np.append(low, high[::-1])
    else:
        x, y = np.broadcast_arrays(mark.x, mark.y)
    return _path(mark, _WIDTH * _shares(chart.x, x), _HEIGHT * (1 - _shares(chart.y, y)))


def _path(mark: Mark, x: ArrayLike, y: ArrayLike) -> str:
    """Return a mark through some places of the drawing."""
    points = np.column_stack([x, y])
    known = np.isfinite(points).all(axis=1)
    places = [f"{x:.1f} {y:.1f}" for x, y in points[known].tolist()]
    if not places:
        return ""
    if isinstance(mark, Band):
        style = f'fill="{mark.colour}" fill-opacity="{mark.opacity:g}"'
        return f'<path d="M{"L".join(places)}z" {style}/>'
    if isinstance(mark, Line):
        joined = np.append(False, known[:-1])[known].tolist()
        course = "".join("ML"[joins] + place for joins, place in zip(joined, places, strict=True))
        style = f'stroke-width="{mark.width:g}" stroke-dasharray="{_DASHES[mark.dashes]}"'
    elif mark.marker == "x":
        size = mark.size
        cross = f"m{-size / 2:g} {-size / 2:g}l{size:g} {size:g}m{-size:g} 0l{size:g} {-size:g}"
        course, style = "".join(f"M{place}{cross}" for place in places), 'stroke-width="0.8"'
    else:
        # A stroke of no length is drawn as its two caps.
        course = "".join(f"M{place}h0" for place in places)
        cap = "round" if mark.marker == "o" else "square"
        style = f'stroke-width="{mark.size:g}" stroke-linecap="{cap}" opacity="{mark.opacity:g}"'
    return f'<path d="{course}" fill="none" stroke="{mark.colour}" {style}/>'


def _legend(marks: Sequence[Mark]) -> Iterator[str]:
    named = [(mark, _SAMPLE + 12 + _LETTER * len(mark.label)) for mark in marks if mark.label]
    x, y = min(_LEFT, _WHOLE_WIDTH - sum(width for _, width in named)), _TOP - 11
    for mark, width in named:
        if isinstance(mark, Dots):
            yield _path(mark, [x + _SAMPLE / 2], [y])
        elif isinstance(mark, Line):
            yield _path(mark, [x, x + _SAMPLE], [y, y])
        else:
            yield _path(mark, [x, x + _SAMPLE, x + _SAMPLE, x], [y - 3, y - 3, y + 3, y + 3])
        yield _text(x + _SAMPLE + 4, y + 3, mark.label, "start")
        x += width


def _ticks(axis: Axis) -> Mapping[float, str]:
    if axis.ticks is not None:
        return axis.ticks
    if not 0 < axis.high - axis.low < math.inf:
        return {}
    if axis.scale == "time":
        return _times(axis.low * _DAY_S, axis.high * _DAY_S)
    if axis.scale == "log":
        low, high = math.log10(axis.low), math.log10(axis.high)
        powers = _multiples(math.ceil((high - low) / _MOST_STEPS), low, high)
        return {10.0**power: f"{10.0**power:g}" for power in powers}
    step = _round_step((axis.high - axis.low) / _MOST_STEPS)
    digits = max(-math.floor(math.log10(step)), 0)
    values = _multiples(step, axis.low, axis.high)
    form = f".{digits}f" if digits < 6 and step < 1e6 else "g"
    return {value: format(value, form).replace("-", "\N{MINUS SIGN}") for value in values}


def _round_step(least: float) -> float:
    decade = 10.0 ** math.floor(math.log10(least))
    return next(size * decade for size in (1, 2, 5, 10, 20) if size * decade >= least)


def _multiples(step: float, low: float, high: float) -> list[float]:
    first, last = math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9)
    return [count * step for count in range(first, last + 1)]


def _times(first_s: float, last_s: float) -> dict[float, str]:
    least_s = (last_s - first_s) / _MOST_STEPS
    whole_days_s = _DAY_S * _round_step(max(least_s / _DAY_S, 1.0))
    step_s = next(s for s in (*_CLOCK_STEPS_S, _DAY_S / 2, whole_days_s) if s >= least_s)

    def text(time_s: float) -> str:
        form = "%H:%M:%S" if step_s < 60 else "%H:%M" if time_s % _DAY_S else "%d %b"
        return f"{_moment(time_s):{'%Y-%m-%d' if step_s > 20 * _DAY_S else form}}"

    return {time_s / _DAY_S: text(time_s) for time_s in _multiples(step_s, first_s, last_s)}


def _date(axis: Axis) -> str:
    """Return what the ticks of a time axis leave unsaid."""
    if axis.scale != "time":
        return ""
    first, last = _moment(axis.low * _DAY_S), _moment(axis.high * _DAY_S)
    if first.date() == last.date():
        return f"{last:%Y-%m-%d}"
    return f"{last.year}" if first.year == last.year else f"{first.year} to {last.year}"


def _moment(time_s: float) -> datetime.datetime:
    return _ORIGIN + datetime.timedelta(seconds=round(time_s))

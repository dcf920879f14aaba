"""A sensor's report as one HTML page that needs no other file, script or host."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from markupsafe import Markup

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.exchange.sensors_file import format_rows
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD, BiasKind
from orbfuse_fusion.measurements.table import Observable
from orbfuse_fusion.report import sensor_entry, units
from orbfuse_fusion.report.chart import INK, Axis, Chart, Dots, Line, Mark, days
from orbfuse_fusion.report.pages import Figure, template
from orbfuse_fusion.report.plots import COMPONENT_STYLES, bias_plot, bulk, dots, residual_plot
from orbfuse_fusion.report.sensor_record import Analysis, SensorRecord
from orbfuse_fusion.report.series import Series
from orbfuse_fusion.report.svg import draw
from orbfuse_fusion.report.units import Quantity, Unit

_MOST_PASSES_DRAWN = 16
_DEGREES: Quantity = (Unit("deg", math.pi / 180),)
_TURNING: Quantity = (Unit("arcsec/s", ARCSECOND_RAD), Unit("deg/s", math.pi / 180, 0.002))
_RATES: dict[Observable, tuple[str, Quantity]] = {
    Observable.RADEC: ("Rate of that angle", _TURNING),
    Observable.AZEL: ("Rate of that angle", _TURNING),
    Observable.RANGE: ("Range rate", units.SPEED),
    Observable.RANGE_RATE: ("Range acceleration", (Unit("m/s²", 1.0),)),
}


def render(record: SensorRecord) -> str:
    """Return the page."""
    entry, times = record.entry, []
    if record.residuals is not None and len(tai_ns := record.residuals.measurements.tai_ns):
        times = [format_utc(end, 0)[:16].replace("T", " ") for end in (tai_ns.min(), tai_ns.max())]
    biases = dict(sensor_entry.biases(entry))
    return template("sensor_report").render(
        record=record,
        entry=entry,
        times=times,
        next_stage=sensor_entry.NEXT_STAGES.get(entry["trust"]),
        requirements=list(sensor_entry.requirements(entry)),
        biases=biases,
        noises=list(sensor_entry.noises(entry)),
        courses=bias_figures(record.id, record.courses, biases),
        analyses=[
            (units.OBSERVABLES[one.series.observable][0], list(_figures(one)))
            for one in record.analyses
        ],
        sensors_file=format_rows([record.row]),
    )


def bias_figures(
    sensor_id: str,
    courses: Mapping[BiasKind, Floats],
    biases: Mapping[BiasKind, sensor_entry.Bias],
) -> list[Figure]:
    """Plot each bias as the filter went along."""
    figures = []
    for kind, rows in sorted(courses.items()):
        heading, quantity = units.BIASES[kind]
        tai_ns, title = rows[:, 0].astype(np.int64), f"{heading} of {sensor_id}"
        svg = bias_plot(tai_ns, rows[:, 1], rows[:, 2], quantity, title=title)
        figures.append(Figure(heading, biases[kind].text if kind in biases else "", Markup(svg)))
    return figures


def residual_figure(series: Series, heading: str) -> Figure:
    """Plot the latest passes after the fit."""
    name, quantity, _ = units.OBSERVABLES[series.observable]
    title, count = f"{name} residuals of {series.sensor_id}", len(series.passes)
    svg = residual_plot(series, series.after, title=title, most_passes=_MOST_PASSES_DRAWN)
    note = (
        f"RMS {units.amount(series.rms(series.after), quantity)} in {units.counted(count, 'pass')}"
    )
    note += f"; last {_MOST_PASSES_DRAWN} shown" if count > _MOST_PASSES_DRAWN else ""
    return Figure(heading, note, Markup(svg))


def _figures(analysis: Analysis) -> Iterator[Figure]:
    yield residual_figure(analysis.series, "Residuals")
    for against in analysis.trends:
        yield _trend_figure(analysis, against)
    if sum(one.used > 0 for one in analysis.passes) > 1:
        yield _offsets_figure(analysis)
    if sum(one.noise > 0 for one in analysis.passes) > 1:
        yield _noise_figure(analysis)


def _offsets_figure(analysis: Analysis) -> Figure:
    name, quantity, components = units.OBSERVABLES[analysis.series.observable]
    passes = [one for one in analysis.passes if one.used]
    offsets = np.array([one.offset for one in passes])
    unit = units.unit_for(quantity, reach := bulk(offsets))
    x, edge = days(np.array([one.start_tai_ns for one in passes])), 1.15 * reach / unit.size or 1
    across, y = Axis.of_time(x), np.clip(offsets / unit.size, -edge, edge)
    marks = [
        dots(x, y[:, column], column, component) for column, component in enumerate(components)
    ]
    up = Axis(f"Mean residual ({unit.symbol})", -1.05 * edge, 1.05 * edge)
    svg = draw(Chart(across, up, [*marks, _zero(across)]), f"{name}: offset of each pass")
    note = f"half within {units.amount(float(np.median(np.abs(offsets))), quantity)}"
    return Figure("Offset of each pass", note, Markup(svg))


def _noise_figure(analysis: Analysis) -> Figure:
    (name, quantity, _), declared = (
        units.OBSERVABLES[analysis.series.observable],
        analysis.series.noise,
    )
    passes = [one for one in analysis.passes if one.noise > 0]
    noises = np.array([one.noise for one in passes])
    unit = units.unit_for(quantity, float(np.median(noises)))
    across = Axis.of_time(x := days(np.array([one.start_tai_ns for one in passes])))
    up = Axis.of_decades(f"Noise ({unit.symbol})", np.append(noises, declared) / unit.size)
    level = Line([across.low, across.high], [declared / unit.size] * 2, INK, "--", 1, "Declared")
    chart = Chart(across, up, [dots(x, noises / unit.size, 0, "Measured"), level])
    svg = draw(chart, f"{name}: noise of each pass")
    note = f"median {units.amount(float(np.median(noises)), quantity)}"
    return Figure("Noise of each pass", note, Markup(svg))


def _trend_figure(analysis: Analysis, against: str) -> Figure:
    """Plot the used points faintly, under the median of each bin."""
    series, trend = analysis.series, analysis.trends[against]
    name, quantity, components = units.OBSERVABLES[series.observable]
    label, of_x = _RATES[series.observable] if against == "rate" else (against.title(), _DEGREES)
    x, y = trend.x[series.used], series.after[series.used]
    medians = (abs(one.median) for bins in trend.bins for one in bins)
    reach = 1.1 * max(bulk(y[:, : series.width]), *medians)
    across, unit = units.unit_for(of_x, np.nanmax(np.abs(x))), units.unit_for(quantity, reach)
    along, edge = Axis.around(f"{label} ({across.symbol})", x / across.size), reach / unit.size or 1
    points, lines = list[Mark](), list[Mark]()
    for column, (component, bins) in enumerate(zip(components, trend.bins, strict=True)):
        shown = np.isfinite(x[:, column]) & (np.abs(y[:, column]) <= reach)
        at, values = x[shown, column] / across.size, y[shown, column] / unit.size
        points.append(dots(at, values, column, opacity=0.25))
        colour, marker = COMPONENT_STYLES[column]
        middles = (
            [one.centre / across.size for one in bins],
            [one.median / unit.size for one in bins],
        )
        lines += [Line(*middles, colour), Dots(*middles, colour, marker, 5, f"{component}, median")]
    up = Axis(f"Residual ({unit.symbol})", -edge, edge)
    svg = draw(
        Chart(along, up, [*points, _zero(along), *lines]), f"{name} residuals against {against}"
    )
    hints = {
        "elevation": "a bend low down suggests refraction",
        "azimuth": "a wave suggests a wrong site or a tilt",
        "rate": "a slope suggests a clock error",
    }
    return Figure(f"Against {against}", hints[against], Markup(svg))


def _zero(across: Axis) -> Line:
    return Line([across.low, across.high], [0, 0], INK, width=0.6)

"""A job's result as one HTML page that needs no other file, script or host."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
from markupsafe import Markup

from orbfuse_fusion.earth.time import SECOND_NS, format_utc
from orbfuse_fusion.jobs.products import joint_marks
from orbfuse_fusion.jobs.result import JobResult
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.report import units
from orbfuse_fusion.report.attention import notices
from orbfuse_fusion.report.orbits import ObjectRow, element_sets, orbit_plot, ranked
from orbfuse_fusion.report.pages import Figure, template
from orbfuse_fusion.report.plots import bias_plot, residual_plot
from orbfuse_fusion.report.series import Series, judged, pooled, split
from orbfuse_fusion.simulation.score import Score

# These keep the page of a whole catalogue under about two megabytes. It says what it leaves out.
MOST_ROWS = 200
MOST_PLOTS = 12

# The page's title, the method in words, and what "before" means.
_METHODS = {
    "iod": ("Initial orbits", "Least squares from a first guess", "prior orbit"),
    "refine": ("Refined element sets", "Weighted least squares on SGP4 elements", "prior orbit"),
    "uskf": ("Fused orbits and sensors", "Unscented Schmidt-Kalman filter", "filter's prediction"),
    "batch": ("Fused orbits and sensors", "Batch least squares", "prior orbit"),
}


def render(result: JobResult, score: Score | None = None) -> str:
    """Return the report of a result; with a score, the truth of a simulation stands beside it."""
    troubled = {name for name, one in result.trust.items() if one.stage == "suspect" or one.flags}
    histories = _histories(result, troubled)
    series = sorted(split(result.residuals), key=lambda one: one.sensor_id not in troubled)
    holdout = [] if result.holdout is None else split(judged(result.holdout))
    by_sensor: dict[str, list[Series]] = {}
    for one in series:
        by_sensor.setdefault(one.sensor_id, []).append(one)
    for sensor_id in result.trust:
        by_sensor.setdefault(sensor_id, [])
    objects = ranked(list(result.objects.values()), MOST_ROWS)
    title, method, before = _METHODS[result.method]
    return template("report").render(
        result=result,
        most_rows=MOST_ROWS,
        score=score,
        classification=joint_marks(result).classification,
        title=title,
        method=method,
        before=before,
        times=_times(result),
        statuses=Counter(entry.status for entry in result.objects.values()),
        stages=Counter(trust.stage for trust in result.trust.values()),
        notices=notices(result, holdout),
        objects=objects,
        sensors=by_sensor,
        series=series,
        holdout=holdout,
        whole_holdout=pooled(holdout) if holdout else None,
        element_sets=list(element_sets(objects)),
        residual_figures=[_pair(one) for one in series[:MOST_PLOTS]],
        holdout_figures=[_pair(one) for one in holdout[: MOST_PLOTS // 2]],
        biases=[
            (sensor_id, kind, bias)
            for sensor_id, biases in result.biases.items()
            for kind, bias in biases.items()
            if bias.mode != "ignore" or bias.value
        ],
        histories=len(histories),
        bias_figures=[_bias_figure(result, *bias, score) for bias in histories[:MOST_PLOTS]],
        orbit_figures=_orbit_figures(objects),
        settings=list(_dotted(result.settings)),
    )


def _times(result: JobResult) -> tuple[str, str, str] | None:
    times = result.residuals.measurements.tai_ns
    if not len(times):
        return None
    first, last = (format_utc(time, 0).replace("T", " ") for time in (times.min(), times.max()))
    return first, last, units.amount(float(np.ptp(times)) / SECOND_NS, units.SPAN)


def _pair(series: Series) -> tuple[Series, list[Figure]]:
    name, quantity, _ = units.OBSERVABLES[series.observable]
    figures = []
    for heading, values in (("Before", series.before), ("After", series.after)):
        if np.isfinite(values[:, 0]).any():
            title = f"{name} residuals of {series.sensor_id}, {heading.lower()} the fit"
            svg = residual_plot(series, values, title=title)
            note = f"RMS {units.amount(series.rms(values), quantity)}"
            figures.append(Figure(heading, note, Markup(svg)))
    return series, figures


def _histories(result: JobResult, troubled: set[str]) -> list[tuple[str, BiasKind]]:
    """Return the biases that can be plotted. Those that stand out from zero come first."""
    ranks = {
        (sensor_id, kind): (sensor_id not in troubled, abs(bias.value) < 3 * bias.sigma)
        for sensor_id, biases in result.biases.items()
        for kind, bias in biases.items()
        if bias.mode == "estimate" and bias.history is not None and len(bias.history[0])
    }
    return sorted(ranks, key=ranks.__getitem__)


def _bias_figure(result: JobResult, sensor_id: str, kind: BiasKind, score: Score | None) -> Figure:
    (name, quantity), bias = units.BIASES[kind], result.biases[sensor_id][kind]
    assert bias.history is not None
    truth = {(one.sensor_id, one.kind): one.true_at for one in score.biases} if score else {}
    true_at = truth.get((sensor_id, kind))
    line = None if true_at is None else true_at(bias.history[0])
    svg = bias_plot(*bias.history, quantity, title=f"{name} of {sensor_id}", truth=line)
    note = f"{name} {units.with_sigma(bias.value, bias.sigma, quantity)}"
    return Figure(sensor_id, note, Markup(svg))


def _orbit_figures(objects: list[ObjectRow]) -> list[Figure]:
    orbits = [(row.entry.identity, row.entry.orbit) for row in objects if row.entry.orbit]
    return [
        Figure(identity.id, identity.name, Markup(orbit_plot(identity.id, orbit)))
        for identity, orbit in orbits[:MOST_PLOTS]
    ]


def _dotted(settings: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, json.dumps(value, ensure_ascii=False)

"""All that is known of one sensor, and its report as plain JSON values."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.estimation.results import Residuals
from orbfuse_fusion.exchange.sensors_file import row_from_sensor
from orbfuse_fusion.jobs.fuse_sensors import sensors_after
from orbfuse_fusion.jobs.products import joint_marks
from orbfuse_fusion.jobs.result import JobResult
from orbfuse_fusion.jobs.summary import BIAS_KEYS, Json, plain, sensor_entry
from orbfuse_fusion.measurements.observables import OBSERVABLES
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.report.sensor_entry import NEXT_STAGES
from orbfuse_fusion.report.series import Series, rows_by_series, split
from orbfuse_fusion.trust.metrics import scatter_ratio

# These keep a report within what one gRPC message holds.
MOST_PASSES = 1000
_MOST_EPOCHS = 300
_MOST_EVEN_BINS, _FEWEST_IN_A_BIN = 8, 15
# The unit of the rate of a quantity, by that quantity's own.
_RATE_UNITS = {"arcsec": "arcsec_s", "m": "m_s", "m_s": "m_s2"}


class Pass(NamedTuple):
    """One observable in one pass, in SI units. What its used rows cannot give is NaN.

    Attributes:
        offset: The mean residual of each component.
        noise: The scatter of the points about their neighbours.
    """

    start_tai_ns: int
    stop_tai_ns: int
    object_id: str
    points: int
    used: int
    offset: Floats
    noise: float


class Bin(NamedTuple):
    """The residuals of one component, between two values of what they are set against.

    Attributes:
        centre: The mean of those values.
        median: Which a few rough passes do not move.
    """

    low: float
    high: float
    centre: float
    used: int
    median: float
    rms: float


@dataclass(frozen=True, slots=True, eq=False)
class Trend:
    """Residuals against elevation, azimuth or rate, in SI units.

    Attributes:
        x: For each row of the series and each component; NaN where it is not known.
        bins: For each component, those that hold a used row.
    """

    x: Floats
    bins: list[list[Bin]]


@dataclass(frozen=True, slots=True, eq=False)
class Analysis:
    """One observable of the sensor: its latest passes, and its trends by what they are against."""

    series: Series
    passes: list[Pass]
    trends: dict[str, Trend]


@dataclass(frozen=True, kw_only=True, eq=False)
class SensorRecord:
    """What a sensor's report is made from.

    Attributes:
        entry: As in ``summary.json``.
        row: Its cells for a sensors file, with what has been learned.
        courses: Each estimated bias as the filter went along: tai_ns, value and sigma, (n, 3).
        residuals: Of this sensor alone; none if the reader may not see its measurements.
        unfitted_tracks: How many more tracks it has, which reached no fit.
        waiting_tracks: How many wait for an object; known only to the service.
        latencies_s: From the end of each track to its arrival; likewise.
    """

    id: str
    entry: Json
    row: Mapping[str, str]
    chain: Sequence[tuple[str, str]]
    courses: Mapping[BiasKind, Floats]
    residuals: Residuals | None
    unfitted_tracks: int = 0
    waiting_tracks: int | None = None
    latencies_s: Sequence[float] = ()
    classification: str = ""

    @classmethod
    def of(cls, result: JobResult, sensor_id: str) -> Self:
        """Return the record of a sensor that a job has assessed."""
        run = result.assessing(sensor_id)
        table = run.residuals.measurements
        index = [sensor.id for sensor in table.sensors].index(sensor_id)
        return cls(
            id=sensor_id,
            entry=sensor_entry(run, sensor_id),
            row=row_from_sensor(sensors_after(run)[index]),
            chain=run.trust[sensor_id].chain,
            courses={
                kind: np.column_stack(bias.history)
                for kind, bias in sorted(run.biases.get(sensor_id, {}).items())
                if bias.mode == "estimate" and bias.history is not None and len(bias.history[0])
            },
            residuals=_rows(run.residuals, table.sensor == index),
            unfitted_tracks=run.unfitted_tracks.get(sensor_id, 0),
            classification=joint_marks(result).classification,
        )

    @cached_property
    def analyses(self) -> list[Analysis]:
        """One for each observable."""
        if (residuals := self.residuals) is None:
            return []
        each = rows_by_series(residuals.measurements)
        return [_analysis(_rows(residuals, rows)) for rows in each]

    @cached_property
    def tracks(self) -> Json:
        """How many tracks it has, and how many are usable: most of their points were used."""
        if self.residuals is None:
            return dict.fromkeys(("track_count", "usable_track_count", "usable_track_share"))
        table = self.residuals.measurements
        track = np.unique(table.track, return_inverse=True)[1]
        points, used = np.bincount(track), np.bincount(track, self.residuals.used)
        count, usable = len(points) + self.unfitted_tracks, int(np.sum(2 * used > points))
        return {
            "track_count": count,
            "usable_track_count": usable,
            "usable_track_share": usable / count if count else None,
        }

    @property
    def latency(self) -> Json | None:
        """The median and the 95th percentile of the latencies."""
        if not len(self.latencies_s):
            return None
        median_s, slow_s = np.percentile(self.latencies_s, [50, 95]).tolist()
        return {"count": len(self.latencies_s), "median_s": median_s, "percentile_95_s": slow_s}

    def to_json(self) -> Json:
        """Return the report: the keys of the entry, and more."""
        analyses = {one.series.observable.name.lower(): one for one in self.analyses}
        report = {
            "id": self.id,
            **({"classification": self.classification} if self.classification else {}),
            "probation": False,
            "requirements": [],
            **self.entry,
            "next_stage": NEXT_STAGES.get(self.entry["trust"]),
            **self.tracks,
            "waiting_track_count": self.waiting_tracks,
            "latency": self.latency,
            "sensors_row": self.row,
            "bias_history": dict(_history(*course) for course in self.courses.items()),
            "passes": {name: list(_passes_json(one)) for name, one in analyses.items()},
            "residuals_against": {name: _trends_json(one) for name, one in analyses.items()},
        }
        return dict(plain(report))


def _rows(residuals: Residuals, rows: Ints | Bools) -> Residuals:
    names = (field.name for field in fields(Residuals) if field.name != "measurements")
    columns: dict[str, Any] = {name: getattr(residuals, name) for name in names}
    taken = {name: column[rows] for name, column in columns.items() if column is not None}
    return Residuals(measurements=residuals.measurements.take(rows), **taken)


def _analysis(residuals: Residuals) -> Analysis:
    """Analyse the rows of one observable, which are in time order."""
    (series,) = split(residuals)
    unknown = np.full((len(series.used), 2), np.nan)
    az_el = unknown if residuals.az_el_rad is None else residuals.az_el_rad
    # A time bias moves the computed value back along its path.
    rate = unknown if residuals.clock_rate is None else -residuals.clock_rate
    against = {
        "elevation": (az_el[:, [1, 1]], np.radians(np.arange(-90, 91, 10))),
        "azimuth": (az_el[:, [0, 0]], np.radians(np.arange(0, 361, 30))),
        "rate": (rate, None),
    }
    trends = {name: _trend(series, *given) for name, given in against.items()}
    return Analysis(
        series,
        [_pass(residuals, series, rows) for rows in series.passes[-MOST_PASSES:]],
        {name: trend for name, trend in trends.items() if any(trend.bins)},
    )


def _pass(residuals: Residuals, series: Series, rows: Ints) -> Pass:
    table, used = residuals.measurements, rows[series.used[rows]]
    offset, noise = np.full(series.width, np.nan), math.nan
    if len(used):
        offset = series.after[used, : series.width].mean(axis=0)
        noise = (scatter_ratio(residuals, used) or math.nan) * float(np.median(table.sigma[used]))
    start, stop = table.tai_ns[rows[[0, -1]]].tolist()
    name = table.object_ids[table.object[rows[0]]]
    return Pass(start, stop, name, len(rows), len(used), offset, noise)


def _trend(series: Series, x: Floats, edges: Floats | None) -> Trend:
    bins = []
    for component in range(series.width):
        known = series.used & np.isfinite(x[:, component] + series.after[:, component])
        at, values = x[known, component], series.after[known, component]
        # Round edges serve unless the points lie within two of their steps.
        if edges is not None and len(at) and np.ptp(at) > 2 * (edges[1] - edges[0]):
            own = edges
        else:
            own = np.histogram_bin_edges(at, min(_MOST_EVEN_BINS, 1 + len(at) // _FEWEST_IN_A_BIN))
        places = np.searchsorted(own[1:-1], at, "right")
        groups = ((own[place : place + 2], places == place) for place in np.unique(places))
        bins.append([_bin(bounds, at[rows], values[rows]) for bounds, rows in groups])
    return Trend(x[:, : series.width], bins)


def _bin(bounds: Floats, at: Floats, values: Floats) -> Bin:
    rms = math.sqrt(np.mean(values**2))
    return Bin(bounds[0], bounds[1], float(at.mean()), len(values), float(np.median(values)), rms)


def _history(kind: BiasKind, course: Floats) -> tuple[str, list[Json]]:
    stem, unit, size = BIAS_KEYS[kind]
    rows = np.unique(np.linspace(0, len(course) - 1, _MOST_EPOCHS).round().astype(np.int64))
    return stem, [
        {"epoch": format_utc(int(t)), f"value_{unit}": value / size, f"sigma_{unit}": sigma / size}
        for t, value, sigma in course[rows]
    ]


def _passes_json(analysis: Analysis) -> Iterator[Json]:
    about = OBSERVABLES[analysis.series.observable]
    for one in analysis.passes:
        yield {
            "start": format_utc(one.start_tai_ns),
            "end": format_utc(one.stop_tai_ns),
            "object": one.object_id,
            "used": one.used,
            "rejected": one.points - one.used,
            f"offset_{about.unit}": one.offset / about.size,
            f"noise_{about.unit}": one.noise / about.size,
        }


def _trends_json(analysis: Analysis) -> Json:
    about, found = OBSERVABLES[analysis.series.observable], {}
    for name, trend in analysis.trends.items():
        unit, size = (
            (_RATE_UNITS[about.unit], about.size) if name == "rate" else ("deg", np.pi / 180)
        )
        found[name] = [
            {
                "component": component,
                f"from_{unit}": float(f"{one.low / size:.9g}"),
                f"to_{unit}": float(f"{one.high / size:.9g}"),
                "used": one.used,
                f"median_{about.unit}": one.median / about.size,
                f"rms_{about.unit}": one.rms / about.size,
            }
            for component, bins in enumerate(trend.bins, 1)
            for one in bins
        ]
    return found

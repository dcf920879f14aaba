"""What `refine`, `fuse` and `iod` return."""

import json
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from orbfuse._api._arguments import checked
from orbfuse._api._display import Columns, axes_or_new, html_table, text_table
from orbfuse._api._fit import Fit
from orbfuse._api.orbit import Orbit
from orbfuse._times import as_datetime64
from orbfuse._values import Data, Document, Role, parts_of
from orbfuse_ccsds import Message, OrbfuseError, Problem
from orbfuse_ccsds.text import read_limited
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.exchange.file_names import file_stems
from orbfuse_fusion.exchange.identity import key
from orbfuse_fusion.exchange.sensors_file import format_sensors
from orbfuse_fusion.jobs.fuse_sensors import sensors_after
from orbfuse_fusion.jobs.inputs import JobInputs
from orbfuse_fusion.jobs.products import Format, object_product, products, residual_columns
from orbfuse_fusion.jobs.result import JobResult
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.jobs.summary import summarise
from orbfuse_fusion.measurements.biases import BIASES
from orbfuse_fusion.measurements.table import Observable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from orbfuse_fusion.report.sensor_record import SensorRecord

_RMS = ("angle_miss_rms_arcsec", "range_rms_m", "range_rate_rms_m_s")
_MOST_WARNINGS_SHOWN = 10


class Result:
    """Orbits, residuals and what was found about the sensors."""

    def __init__(
        self,
        result: JobResult,
        environment: Environment,
        settings: Settings,
        streamed_to: str | os.PathLike[str] | None = None,
    ) -> None:
        self._result, self._environment, self._settings = result, environment, settings
        self._earth, self._streamed_to = environment.earth, streamed_to
        self._orbits: dict[str, Orbit] = {}

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The content of ``summary.json``."""
        return summarise(self._result)

    @property
    def residuals(self) -> Columns:
        """The columns of ``residuals.csv`` as arrays: times are ``datetime64``, and a gap NaN."""
        columns = residual_columns(self._result.residuals, self._result.holdout)
        return columns | {"time_utc": as_datetime64(columns["time_utc"])}

    @property
    def biases(self) -> Columns:
        """The columns ``sensor``, ``bias``, ``value``, ``sigma``, ``unit`` and ``mode``."""
        rows = [
            (sensor, BIASES[kind], bias)
            for sensor, own in sorted(self._result.biases.items())
            for kind, bias in sorted(own.items())
        ]
        return {
            "sensor": np.array([sensor for sensor, _, _ in rows], dtype=object),
            "bias": np.array([kind.stem for _, kind, _ in rows], dtype=object),
            "value": np.array([bias.value / kind.size for _, kind, bias in rows]),
            "sigma": np.array([bias.sigma / kind.size for _, kind, bias in rows]),
            "unit": np.array([kind.unit.replace("_", "/") for _, kind, _ in rows], dtype=object),
            "mode": np.array([bias.mode for _, _, bias in rows], dtype=object),
        }

    def orbit(self, object_id: str | int | None = None) -> Orbit:
        """Return an object's orbit, by its number, designator or name. A lone one needs none."""
        if (name := self._object(object_id)) not in self._orbits:
            self._orbits[name] = self._orbit(name)
        return self._orbits[name]

    def product(self, object_id: str | int, format: Format) -> str:
        """Return an object's ``tle``, ``omm``, ``opm`` or ``oem``, as `write` writes it."""
        return object_product(self._result, self._object(object_id), format, self._earth)

    @checked
    def plot_residuals(
        self,
        ax: "Axes | None" = None,
        *,
        object_id: str | None = None,
        sensor_id: str | None = None,
        observable: Literal["radec", "azel", "range", "range_rate"] | None = None,
    ) -> "Axes":
        """Plot the residuals after the fit: in their unit if they share one, and else in sigmas."""
        from orbfuse_fusion.report import by_sensor, canvas

        table = self._result.residuals.measurements
        rows = np.ones(len(table), dtype=np.bool_)
        if object_id is not None:
            rows &= np.isin(table.object_ids, self._object(object_id))[table.object]
        if sensor_id is not None:
            rows &= np.isin([s.id for s in table.sensors], self._sensor(sensor_id))[table.sensor]
        if observable is not None:
            rows &= table.observable == Observable[observable.upper()]
        if not rows.any():
            cause, remedy = "There is no such measurement", "See the columns of `residuals`"
            raise OrbfuseError("NOTHING_TO_PLOT", cause, remedy)
        chart = by_sensor.residuals_by_sensor(self._result.residuals, rows)
        return canvas.paint_on(axes_or_new(ax), chart)

    @checked
    def plot_bias(
        self, sensor_id: str, bias: str = "time_bias", ax: "Axes | None" = None
    ) -> "Axes":
        """Plot how the filter's estimate of one of a sensor's `biases` went, with its 3σ band."""
        from orbfuse_fusion.report import canvas, plots, units

        own = self._result.biases.get(sensor := self._sensor(sensor_id), {})
        kinds = {BIASES[kind].stem: kind for kind, found in own.items() if found.history}
        if bias not in kinds or (history := own[kinds[bias]].history) is None:
            remedy = (
                f"Name one of {', '.join(kinds)}"
                if kinds
                else "Only the filter of `fuse` keeps one"
            )
            raise OrbfuseError("NOTHING_TO_PLOT", f"{sensor} has no history of {bias}", remedy)
        return canvas.paint_on(axes_or_new(ax), plots.bias(*history, units.BIASES[kinds[bias]][1]))

    @checked
    def sensor_report(self, sensor_id: str) -> dict[str, Any]:
        """Return a sensor's report, as ``orbfuse sensors report --json`` prints it."""
        return self._sensor_record(self._sensor(sensor_id)).to_json()

    def write(self, folder: str | os.PathLike[str], *, sensor_reports: bool = False) -> None:
        """Write each object's files, ``residuals.csv``, ``summary.json`` and ``report.html``.

        Args:
            sensor_reports: Also each sensor's report, as ``sensors/ID.html`` and ``.json``.
        """
        from orbfuse_fusion.report.html import render

        out = Path(folder)
        out.mkdir(parents=True, exist_ok=True)
        for name, text in products(self._result, self._earth):
            write_whole(out / name, text)
        write_whole(
            out / "summary.json", json.dumps(self.summary, indent=2, allow_nan=False) + "\n"
        )
        write_whole(out / "report.html", render(self._result))
        if sensor_reports:
            self._write_sensor_reports(out / "sensors")

    def _write_sensor_reports(self, folder: Path) -> None:
        from orbfuse_fusion.report.sensor_page import render

        for name, stem in file_stems(self._result.trust).items():
            record = self._sensor_record(name)
            folder.mkdir(exist_ok=True)
            write_whole(folder / f"{stem}.json", json.dumps(record.to_json(), indent=2) + "\n")
            write_whole(folder / f"{stem}.html", render(record))

    def _sensor_record(self, name: str) -> "SensorRecord":
        from orbfuse_fusion.report.sensor_record import SensorRecord

        if name not in self._result.trust:
            cause, remedy = f"This result has not assessed {name}", "Only `fuse` assesses sensors"
            raise OrbfuseError("SENSOR_NOT_ASSESSED", cause, remedy)
        return SensorRecord.of(self._result, name)

    def __repr__(self) -> str:
        tables = "\n\n".join(text_table(*table) for table in self._tables())
        return "\n".join([tables, *(f"warning: {text}" for text in self._warnings())])

    def _repr_html_(self) -> str:
        *others, last = self._tables()
        return "".join([*(html_table(*t) for t in others), html_table(*last, self._warnings())])

    def _tables(self) -> list[tuple[str, Columns]]:
        tables: list[tuple[str, Columns]] = []
        for title, keys in (
            ("Objects", ("status", "used", "rejected", *_RMS, "position_sigma_m", "reason")),
            ("Sensors", ("trust", "used", "rejected", *_RMS)),
        ):
            entries = self.summary[title.lower()]
            columns = {name: [entry.get(name) for entry in entries.values()] for name in keys}
            shown = {name: cells for name, cells in columns.items() if set(cells) != {None}}
            if entries or not tables:
                tables.append((title, {title.lower()[:-1]: [*entries], **shown}))
        biases = self.biases
        if (estimated := biases.pop("mode") == "estimate").any():
            shown = {name: column[estimated].tolist() for name, column in biases.items()}
            tables.append(("Estimated biases", shown))
        return tables

    def _warnings(self) -> list[str]:
        texts: list[str] = self.summary["warnings"]
        more = len(texts) - _MOST_WARNINGS_SHOWN
        return texts[:_MOST_WARNINGS_SHOWN] + [f'{more} more are in summary["warnings"].'] * (
            more > 0
        )

    def _object(self, label: object) -> str:
        objects = self._result.objects
        if str(label) in objects:
            return str(label)
        found = [
            name
            for name, one in objects.items()
            if label is None
            or key(str(label))
            in {key(n) for n in (name, one.identity.designator, one.identity.name) if n}
        ]
        if len(found) != 1:
            cause = f"The result has {len(found) or 'no'} object{'s' * bool(found)}"
            cause += "" if label is None else f" {label}"
            raise OrbfuseError("OBJECT_UNKNOWN", cause, 'Use a key of summary["objects"]')
        return found[0]

    def _sensor(self, label: str) -> str:
        names: dict[str, str] = {name.casefold(): name for name in self.summary["sensors"]}
        if label.casefold() not in names:
            cause = f"The result has no sensor {label}"
            raise OrbfuseError("SENSOR_UNKNOWN", cause, 'Use a key of summary["sensors"]')
        return names[label.casefold()]

    def _orbit(self, name: str) -> Orbit:
        found = self._result.objects[name]
        if found.orbit is None and found.elements is None:
            cause = f"{name} has no orbit: {found.reason.rstrip('.')}"
            raise OrbfuseError("PRODUCT_MISSING", cause, "")
        warnings = [warning for warning in self._result.warnings if warning.object_id == name]
        if found.status != "converged":
            cause = f"The orbit's status is {found.status}: {found.reason.rstrip('.')}"
            warnings.append(Problem(reason="ORBIT_DOUBTFUL", cause=cause, object_id=name))
        is_sgp4 = found.details.get("method", self._result.method) == "refine"
        prior, fit = Fit.of(found, partial(self._written, name), "<result>", is_sgp4, self._earth)
        fit = replace(fit, measured_tai_ns=self._measured_tai_ns(name))
        settings = self._settings.model_copy(update={"objects": {}})
        return Orbit(prior, fit, settings, self._environment, warnings)

    def _written(self, name: str, format: Any) -> str | None:
        orbit = self._result.objects[name].orbit
        if format == "oem" and self._streamed_to is not None and orbit and orbit.abridged:
            stem = file_stems(self._result.objects)[name]
            return read_limited(Path(self._streamed_to, f"{stem}.oem")).decode()
        with suppress(OrbfuseError):
            return self.product(name, format)
        return None

    def _measured_tai_ns(self, name: str) -> Any:
        residuals = self._result.residuals
        table = residuals.measurements
        return table.tai_ns[residuals.used & np.isin(table.object_ids, name)[table.object]]

    def _as_input(self, role: Role) -> list[Document | Message]:
        result = self._result
        if role != "sensors":
            names = (name for name, found in result.objects.items() if found.status != "failed")
            return [message for name in names for message in self.orbit(name)._as_input(role)]
        if result.calibration is None or not len(result.residuals.measurements):
            cause, remedy = (
                "This result calibrated no sensors",
                "Give a table, or a result of `fuse`",
            )
            raise OrbfuseError("ARGUMENT_INVALID", cause, remedy)
        sensors = sensors_after(result)
        return [Document("<learned sensors>", format_sensors(sensors).encode())]


def with_reuse_noted(inputs: JobInputs, *earlier: Data) -> JobInputs:
    """Warn if a prior, or what is known of the sensors, was fitted to these very measurements."""
    table, warnings = inputs.campaign.measurements, dict[str, Problem]()
    parts = [part for part in parts_of(earlier, "prior") if isinstance(part, Result | Orbit)]
    for name, rows in table.rows_by_object().items() if parts else ():
        fitted = [part._measured_tai_ns(name) for part in parts]
        if any(np.isin(table.tai_ns[rows], times).any() for times in fitted):
            warnings[name] = Problem(
                reason="MEASUREMENTS_REUSED",
                cause=f"The earlier result holds measurements of {name} that are given again."
                " They count twice, so the sigmas are too small",
                remedy="Give only later tracking, or the prior and the sensors of the first run",
                object_id=name,
            )
    return replace(inputs, warnings=(*inputs.warnings, *warnings.values()))


def writer(folder: str | os.PathLike[str] | None) -> Callable[[str, str], None] | None:
    """Return what writes a job's files into a folder as they become ready, if there is one."""
    if folder is None:
        return None

    def write(name: str, text: str) -> None:
        Path(folder).mkdir(parents=True, exist_ok=True)
        write_whole(Path(folder, name), text)

    return write


def write_whole(path: Path, text: str) -> None:
    """Write a file so that a reader, or a crash, never meets half of it."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)

"""A job's result as the texts of its output folder."""

import csv
import io
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from importlib.metadata import version
from pathlib import PureWindowsPath
from typing import Any, Literal

import numpy as np

from orbfuse_ccsds import Epochs, Message, OrbfuseError, write
from orbfuse_fusion.arrays import Ints
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.estimation.results import ObjectResult, Residuals
from orbfuse_fusion.exchange.epochs import utc_epochs
from orbfuse_fusion.exchange.file_names import file_stems
from orbfuse_fusion.exchange.identity import key
from orbfuse_fusion.exchange.markings import highest
from orbfuse_fusion.exchange.orbit_messages import to_oem, to_omm, to_opm, to_tle
from orbfuse_fusion.exchange.provenance import Marks, marks_of, with_marks
from orbfuse_fusion.exchange.sensors_file import format_sensors
from orbfuse_fusion.jobs.fuse_calibrated import calibrated_tdm
from orbfuse_fusion.jobs.fuse_sensors import sensors_after
from orbfuse_fusion.jobs.result import JobResult
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD
from orbfuse_fusion.measurements.table import Observable

Format = Literal["tle", "omm", "opm", "oem"]

FORMATS: tuple[Format, ...] = ("tle", "omm", "opm", "oem")
_HEADINGS = (
    *("time_utc", "object", "sensor", "observable", "status", "unit", "sigma"),
    *("before_1", "before_2", "after_1", "after_2", "source", "line", "time_sigma_s"),
)
# The cells of a whole catalogue would take more memory than all its orbits.
_ROWS_AT_ONCE = 20_000
_UNITS = np.array(["arcsec", "arcsec", "m", "m/s"])
_UNIT_SIZES = np.array([ARCSECOND_RAD, ARCSECOND_RAD, 1.0, 1.0])


def products(result: JobResult, earth: Earth) -> Iterator[tuple[str, str]]:
    """Yield the name and the text of each object's files, then of those about them all."""
    rows = result.residuals.measurements.rows_by_object()
    for object_id, stem in file_stems(result.objects).items():
        found = result.objects[object_id]
        comments = provenance(result, object_id, rows.get(object_id))
        for kind in FORMATS:
            try:
                yield f"{stem}.{kind}", _text(found, kind, earth, comments)
            except OrbfuseError as error:
                # The summary says why an object has no product, or no TLE.
                if error.problem.reason not in ("PRODUCT_MISSING", "NOT_A_TLE"):
                    raise
    if result.calibration is not None and len(table := result.residuals.measurements):
        tdm = calibrated_tdm(table, result.calibration, earth)
        yield "calibrated.tdm", write(with_marks(tdm, joint_marks(result)), "kvn").text
        yield "learned_sensors.csv", format_sensors(sensors_after(result))
    yield "residuals.csv", residuals_csv(result.residuals, result.holdout)


def joint_marks(result: JobResult) -> Marks:
    """Return the marks of what speaks of all a job's objects."""
    objects = [*result.objects.values(), *(result.trial.objects.values() if result.trial else ())]
    each = [marks_of(found.identity) for found in objects] or [Marks()]
    classification = highest({marks.classification for marks in each})
    return Marks(originator=each[0].originator, classification=classification)


def object_product(
    result: JobResult, object_id: str, kind: Format, earth: Earth, **window: Any
) -> str:
    """Return one file of one object. ``window`` is passed to `to_oem` or `to_opm`."""
    rows = result.residuals.measurements.rows_by_object().get(object_id)
    comments = provenance(result, object_id, rows)
    return _text(result.objects[object_id], kind, earth, comments, **window)


def provenance(result: JobResult, object_id: str, rows: Ints | None) -> list[str]:
    """Return comments that say how an object's orbit was made, from what, and how it fared."""
    found, table = result.objects[object_id], result.residuals.measurements
    tracking = () if rows is None else (table.sources[i] for i in np.unique(table.source[rows]))
    comments = [
        f"Made by orbfuse {_version()}, method {result.method}",
        f"Status: {found.status}, {found.used} measurements used, {found.rejected} rejected",
        *([f"Reason: {found.reason}"] if found.reason else ()),
    ]
    for role, sources in (
        ("Orbits", result.object_sources.get(object_id, ())),
        ("Tracking", tracking),
    ):
        if names := sorted({_bare(source) for source in sources if source}):
            comments.append(f"{role}: {', '.join(names)}")
    settings = [f"{name} = {value}" for name, value in _flat(_bearing_on(found, result.settings))]
    return [*comments, f"Settings: {'; '.join(settings) or 'the defaults'}"]


def residual_columns(residuals: Residuals, holdout: Residuals | None = None) -> dict[str, Any]:
    """Return a row for each measurement, with ``Epochs`` for the times and NaN for no value."""
    parts = [_columns(residuals, np.where(residuals.used, "used", "rejected"))]
    if holdout is not None:
        parts.append(_columns(holdout, np.full(len(holdout.used), "holdout")))
    columns = dict(zip(_HEADINGS, map(np.concatenate, zip(*parts, strict=True)), strict=True))
    return {**columns, "time_utc": utc_epochs(columns["time_utc"])}


def residuals_csv(residuals: Residuals, holdout: Residuals | None = None) -> str:
    """Return `residual_columns` as CSV. No cell is one that a spreadsheet would run."""

    def cells(column: Any) -> Iterable[object]:
        if isinstance(column, Epochs):
            return column.texts()
        if column.dtype.kind == "f":
            return [f"{value:.7g}" if math.isfinite(value) else "" for value in column.tolist()]
        if column.dtype.kind == "i":
            return [line or "" for line in column.tolist()]
        return map(cache(as_text_cell), column.tolist())

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_HEADINGS)
    columns = residual_columns(residuals, holdout).values()
    for first in range(0, max(map(len, columns)), _ROWS_AT_ONCE):
        some = (cells(column[first : first + _ROWS_AT_ONCE]) for column in columns)
        writer.writerows(zip(*some, strict=True))
    return text.getvalue()


def as_text_cell(text: str) -> str:
    """Return text that a spreadsheet shows as it is and never takes for a formula."""
    shown = "".join(character if character.isprintable() else " " for character in text)
    return f"'{shown}" if shown.lstrip().startswith(("=", "+", "-", "@")) else shown


def _text(
    found: ObjectResult, kind: Format, earth: Earth, comments: list[str], **window: Any
) -> str:
    identity, orbit, elements = found.identity, found.orbit, found.elements
    message: Message
    if kind == "tle" and elements is not None:
        return to_tle(identity, elements)
    if kind == "omm" and elements is not None:
        message = to_omm(identity, elements, covariance=found.element_covariance, comments=comments)
    elif kind == "opm" and orbit is not None:
        message = to_opm(identity, orbit, earth, comments=comments, **window)
    elif kind == "oem" and orbit is not None and not orbit.abridged:
        message = to_oem(identity, orbit, earth, comments=comments, **window)
    else:
        cause = f"There is no {kind.upper()} of {identity.id}, whose status is {found.status}"
        raise OrbfuseError("PRODUCT_MISSING", cause, found.reason or "Ask for another format")
    return write(message, "kvn").text


@cache
def _version() -> str:
    return version("orbfuse")


def _bare(source: str) -> str:
    """Leave out the folders, which mean nothing to whoever receives the product."""
    return ", ".join(PureWindowsPath(path).name for path in source.split(", "))


def _bearing_on(found: ObjectResult, settings: Mapping[str, Any]) -> Mapping[str, Any]:
    labels = {
        key(label) for label in (found.identity.id, found.identity.designator, found.identity.name)
    }
    own = {
        name: table
        for name, table in settings.get("objects", {}).items()
        if any(key(label) in labels for label in (name, *table.get("aliases", ())))
    }
    return {**settings, "objects": own}


def _flat(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield prefix + name, json.dumps(_bare(value) if name.endswith("_file") else value)


def _columns(residuals: Residuals, statuses: Any) -> tuple[Any, ...]:
    table = residuals.measurements
    size = _UNIT_SIZES[table.observable]

    def names(texts: Iterable[str], numbers: Ints) -> Any:
        return np.array([*texts], dtype=object)[numbers]

    before, after = (
        np.where(table.components, r, np.nan) for r in (residuals.before, residuals.after)
    )
    return (
        table.tai_ns,
        names(table.object_ids, table.object),
        names((sensor.id for sensor in table.sensors), table.sensor),
        names((observable.name.lower() for observable in Observable), table.observable),
        statuses.astype(object),
        names(_UNITS.tolist(), table.observable),
        *(values / size for values in (table.sigma, *before.T, *after.T)),
        names(table.sources, table.source),
        table.line.astype(np.int64),
        np.where(table.time_sigma_s > 0, table.time_sigma_s, np.nan),
    )

"""Ephemerides and residuals as they are stored: NumPy's own formats, never pickled.

A reader takes the fields that it knows and finds, so a blob stays readable as fields come and go.
"""

import dataclasses
import io
import json
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from orbfuse_fusion.arrays import Ints
from orbfuse_fusion.dynamics.body import Body, Manoeuvre
from orbfuse_fusion.estimation.results import OrbitEstimate, Residuals
from orbfuse_fusion.measurements.sensors import Sensor, own_id
from orbfuse_fusion.measurements.table import Measurements
from orbfuse_server.fusion.packing import packed, times_of, unpacked

# One object's residuals with their measurements, by column. Sensors are named, not numbered.
Columns = dict[str, NDArray[Any]]

_TRIANGLE = np.tril_indices(6)
_NOT_STORED = {"object_ids", "sensors", "sources", "object", "source", "line", "measurements"}
_OF_TABLE, _OF_RESIDUALS = (
    [field.name for field in dataclasses.fields(kind) if field.name not in _NOT_STORED]
    for kind in (Measurements, Residuals)
)


def pack_ephemeris(orbit: OrbitEstimate) -> bytes:
    """Return an ephemeris as bytes. A covariance that is not known, as a prior's, is NaN."""
    row, buffer = int(orbit.epoch_index), io.BytesIO()
    facts = {"epoch_index": row, "body": dataclasses.asdict(orbit.body)}
    try:
        arrays = packed(orbit.tai_ns, orbit.states, orbit.covariances)
        arrays["at_epoch"] = np.vstack([orbit.states[row], orbit.covariances[row]])
    except np.linalg.LinAlgError:
        # As the first release stored them all.
        arrays = {"tai_ns": orbit.tai_ns, "states": orbit.states}
        arrays["covariances"] = orbit.covariances[:, *_TRIANGLE]
    np.savez_compressed(buffer, facts=np.array(json.dumps(facts)), allow_pickle=False, **arrays)
    return buffer.getvalue()


def unpack_ephemeris(content: bytes, *, epoch_only: bool = False) -> OrbitEstimate:
    """Read what `pack_ephemeris` gave. If only its epoch is wanted, the rest may be left out."""
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        facts = json.loads(str(arrays["facts"]))
        row = facts["epoch_index"]
        if "at_epoch" not in arrays:
            tai_ns, states = arrays["tai_ns"], arrays["states"]
            covariances, (rows, columns) = np.empty((len(tai_ns), 6, 6)), _TRIANGLE
            covariances[:, rows, columns] = covariances[:, columns, rows] = arrays["covariances"]
        elif epoch_only:
            tai_ns, exact, row = times_of(arrays)[0][[row]], arrays["at_epoch"], 0
            states, covariances = exact[None, 0], exact[None, 1:]
        else:
            (tai_ns, states, covariances), exact = unpacked(arrays), arrays["at_epoch"]
            states[row], covariances[row] = exact[0], exact[1:]
    burns = tuple(
        Manoeuvre(**burn | {"delta_v_m_s": tuple(burn["delta_v_m_s"])})
        for burn in facts["body"]["manoeuvres"]
    )
    return OrbitEstimate(
        tai_ns=tai_ns,
        states=states,
        covariances=covariances,
        epoch_index=row,
        body=Body(**facts["body"] | {"manoeuvres": burns}),
    )


def columns_of(residuals: Residuals, rows: Ints) -> Columns:
    """Return some rows of a job's residuals."""
    table = residuals.measurements
    found = {name: getattr(table, name) for name in _OF_TABLE}
    found |= {name: getattr(residuals, name) for name in _OF_RESIDUALS}
    columns = {name: column[rows] for name, column in found.items() if column is not None}
    # The last entry is what a transmitter of -1, which means none, picks.
    ids = np.array([*(own_id(sensor.id) for sensor in table.sensors), ""])
    return columns | {name: ids[columns[name]] for name in ("sensor", "transmitter")}


def take(columns: Columns, rows: NDArray[Any]) -> Columns:
    """Return some rows."""
    return {name: column[rows] for name, column in columns.items()}


def stacked(parts: Sequence[Columns]) -> Columns:
    """Join tables, each with tracks of its own. A number that one of them lacks is NaN."""
    joined = {}
    for name, like in {name: column for part in parts for name, column in part.items()}.items():
        blank = (np.full((len(part["tai_ns"]), *like.shape[1:]), np.nan) for part in parts)
        if all(name in part for part in parts):
            joined[name] = np.concatenate([part[name] for part in parts])
        elif like.dtype == np.float64:
            joined[name] = np.concatenate(
                [p.get(name, b) for p, b in zip(parts, blank, strict=True)]
            )
    spans = [int(part["track"].max(initial=-1)) + 1 for part in parts]
    starts = np.repeat(np.cumsum([0, *spans[:-1]]), [len(part["track"]) for part in parts])
    joined["track"] = np.unique(joined["track"] + starts, return_inverse=True)[1]
    return joined


def as_residuals(by_object: Mapping[str, Columns], sensors: Sequence[Sensor]) -> Residuals:
    """Return the tables of one or more objects as one, without any sensor that has gone."""
    columns = stacked(list(by_object.values()))
    sizes = [len(part["tai_ns"]) for part in by_object.values()]
    columns["object"] = np.arange(len(sizes)).repeat(sizes)
    numbers = {sensor.id: number for number, sensor in enumerate(sensors)}
    for name in ("sensor", "transmitter"):
        ids, places = np.unique(columns[name], return_inverse=True)
        columns[name] = np.array([numbers.get(i, -1) for i in ids.tolist()], dtype=np.int64)[places]
    columns = take(columns, columns["sensor"] >= 0)
    table: dict[str, Any] = {n: columns[n] for n in ("object", *_OF_TABLE) if n in columns}
    return Residuals(
        measurements=Measurements.build(object_ids=list(by_object), sensors=sensors, **table),
        **{name: columns[name] for name in _OF_RESIDUALS if name in columns},
    )


def pack_columns(columns: Columns) -> bytes:
    """Return a table as bytes."""
    fields = [(name, column.dtype, column.shape[1:]) for name, column in columns.items()]
    records = np.empty(len(columns["tai_ns"]), dtype=fields)
    for name, column in columns.items():
        records[name] = column
    buffer = io.BytesIO()
    np.save(buffer, records, allow_pickle=False)
    return zlib.compress(buffer.getvalue(), 1)


def unpack_columns(content: bytes) -> Columns:
    """Read what `pack_columns` gave."""
    records = np.load(io.BytesIO(zlib.decompress(content)), allow_pickle=False)
    return {name: records[name] for name in records.dtype.names}

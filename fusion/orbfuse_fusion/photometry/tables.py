"""Tables of brightness, such as the ``echoes.csv`` of a detection, as tracking messages."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from orbfuse_ccsds import MessageError, Tdm, TdmMetadata, TdmRecords, TdmSegment
from orbfuse_ccsds.table import Row, read_table
from orbfuse_fusion.earth.time import parse_utc
from orbfuse_fusion.exchange.epochs import utc_epochs
from orbfuse_fusion.exchange.orbits import blaming
from orbfuse_fusion.measurements.sensors import Sensor

# The TRACK_ID of a segment that holds the transit of one parked beam starts so.
PARKED_BEAM = "parked "
_KEYWORDS = {"mag": "MAG", "rcs_m2": "RCS", "snr_db": "PC_N0"}


def is_brightness_table(head: str) -> bool:
    """Tell from the start of a text whether it is a table with a column of times."""
    return any(
        "time" in (cell.strip(' "\ufeff\ufffd') for cell in re.split("[,;\t]", line.lower()))
        for line in head.splitlines()[:5]
        if not line.lstrip().startswith(("COMMENT", "<"))
    )


def table_as_tdm(text: str, source: str, sensors: Sequence[Sensor], sensor_id: str | None) -> Tdm:
    """Read columns ``object``, ``time`` and one of brightness, and perhaps ``sensor``."""
    table = read_table(text, source, ("object", "time"))
    column = next((name for name in _KEYWORDS if name in table.columns), None)
    if column is None:
        cause, remedy = "The table has no brightness", "Add a column mag, rcs_m2 or snr_db"
        raise MessageError("COLUMN_MISSING", cause, remedy, source, table.header_line)
    senders = {sensor.transmitter for sensor in sensors if sensor.transmitter != sensor.id}
    receivers = [sensor.id for sensor in sensors if sensor.id not in senders]
    sensor_id = sensor_id or (receivers[0] if len(receivers) == 1 else None)
    beams = [name for name in table.columns if name.startswith("beam_")]
    groups = defaultdict(list)
    for row in table.rows:
        if (value := row.number(column)) is None:
            continue
        if not (site := row.text("sensor") or sensor_id):
            cause, remedy = "The table does not say who measured", "Name the site with --sensor"
            raise MessageError("SENSOR_UNKNOWN", cause, remedy, source, row.line)
        with blaming(source, row.line):
            time = parse_utc(row.text("time"))
        groups[site, row.text("object"), _strongest(row, beams)].append((time, value))
    sender_of = {sensor.id.casefold(): sensor.transmitter for sensor in sensors}
    segments = []
    for (site, name, beam), rows in groups.items():
        times, values = zip(*rows, strict=True)
        sender = sender_of.get(site.casefold()) or site
        metadata = TdmMetadata(
            track_id=beam and PARKED_BEAM + beam,
            time_system="UTC",
            participants={1: site, 2: name, 3: sender},
            path=(2, 1) if column == "mag" else (3, 2, 1),
        )
        epochs = utc_epochs(np.array(times))
        records = TdmRecords.of({_KEYWORDS[column]: (epochs, values)})
        segments.append(TdmSegment(metadata=metadata, records=records))
    return Tdm(segments=tuple(segments), source=source)


def _strongest(row: Row, beams: Sequence[str]) -> str | None:
    """Return the beam that hears most. A single beam is taken to follow the object."""
    heard = {name: value for name in beams if (value := row.number(name)) is not None}
    return max(heard, key=heard.__getitem__) if len(beams) > 1 and heard else None

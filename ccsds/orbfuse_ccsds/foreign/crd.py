"""ILRS laser ranging in the Consolidated Ranging Data format, versions 1 and 2, as a TDM."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from orbfuse_ccsds.epochs import DAY_NS, SECOND_NS, Epoch, Epochs, days_after_leap_seconds
from orbfuse_ccsds.foreign.fields import Fields
from orbfuse_ccsds.log import Log, quoted
from orbfuse_ccsds.messages.common import Header
from orbfuse_ccsds.messages.notes import Notes
from orbfuse_ccsds.messages.tdm import DATA_CODES, Tdm, TdmMetadata, TdmRecords, TdmSegment
from orbfuse_ccsds.reader.columns import number_column
from orbfuse_ccsds.text import split_lines

_RECEIVE, _BOUNCE, _TRANSMIT = "0", "1", "2"
_TWO_WAY = (2, 4)  # The range types "two-way" and "mixed".
_UTC_SCALES = ("3", "4", "7")
_NOISE = "1"
_LONGEST_FLIGHT_S = 1e5
_PASSED_OVER = ("00", "H5", "12", "21", "30", "41", "42", "50", "60")
_WEATHER = {"PRESSURE": (300, 1200), "TEMPERATURE": (150, 350), "RHUMIDITY": (0, 100)}


@dataclass(slots=True)
class _Session:
    """One pass: its headers, and its ranges by system configuration and epoch event."""

    station: Fields
    target: Fields
    header: Fields
    names: list[str] = field(default_factory=list)
    ranges: dict[tuple[str, str], list[Fields]] = field(default_factory=lambda: defaultdict(list))
    weather: list[Fields] = field(default_factory=list)
    calibrations: dict[str, Fields] = field(default_factory=dict)
    wavelengths_nm: dict[str, float] = field(default_factory=dict)


def read_crd(text: str, log: Log) -> list[Tdm]:
    """Return the normal points or full-rate ranges in decoded text, a segment a pass."""
    sessions, created = _scan(split_lines(text, log.source), log)
    # Some stations leave out the catalogue number, which others in the same file give.
    numbers = dict(filter(all, (session.target.identities(2) for session in sessions)))
    for session in sessions:
        designator, number = session.target.identities(2)
        known = (number or numbers.get(designator), designator, session.target.words[1])
        session.names = [name for name in known if name]
    segments = tuple(segment for session in sessions for segment in _segments(session, log))
    if not segments:
        cause = "the CRD file holds no two-way range"
        raise log.refusal("DATA_MISSING", cause, "Check that it is complete", 1)
    header = Header(creation_date=created, originator="ILRS")
    return [Tdm(header=header, segments=segments, source=log.source, line=1)]


def _scan(lines: list[str], log: Log) -> tuple[list[_Session], Epoch | None]:
    sessions: list[_Session] = []
    session: _Session | None = None
    headers: dict[str, Fields] = {}
    wavelengths_nm: dict[str, float] = {}
    created = []
    for number, line in enumerate(lines, 1):
        if not (words := line.split()):
            continue
        kind, record = words[0].upper(), Fields(words, number, log)
        if kind in ("10", "11", "20", "40"):
            if session:
                _add_data(session, kind, record)
            elif kind != "40":
                raise record.refusal("the record is in no session: an H4 header must come first")
        elif kind == "H1":
            if record.integer(2, "version") not in (0, 1, 2):
                raise log.refusal(
                    "VERSION_UNKNOWN", f"there is no CRD {words[2]}", "Use 1 or 2", number
                )
            created.append(record.epoch(3, 4, "date of production"))
            wavelengths_nm, session = {}, None
        elif kind in ("H2", "H3"):
            headers[kind] = record
        elif kind == "H4":
            if len(headers) < 2:
                raise record.refusal("H2 and H3 must come before H4")
            session = _Session(
                headers["H2"], headers["H3"], record, wavelengths_nm={**wavelengths_nm}
            )
            sessions.append(session)
        elif kind == "C0":
            given = {record.text(3, "configuration").lower(): record.number(2, "wavelength")}
            wavelengths_nm |= given
            if session:
                session.wavelengths_nm |= given
        elif kind in ("H8", "H9"):
            session = None
        elif kind not in _PASSED_OVER and not (len(kind) == 2 and kind[0] in "C9"):
            if created:
                raise record.refusal(f"{quoted(kind)} is not a record of a CRD file")
            log.warn("TEXT_BEFORE_MESSAGE", "text before H1 was passed over", "Remove it", number)
    if session:
        cause = "the last pass does not end with H8"
        log.warn("FILE_CUT_SHORT", cause, "Check that the file is complete", len(lines))
    return sessions, max(created, default=None)


def _add_data(session: _Session, kind: str, record: Fields) -> None:
    if kind == "20":
        record.text(4, "humidity")
        session.weather.append(record)
    elif kind == "40":
        session.calibrations[record.text(3, "configuration").lower()] = record
    elif record.text(5, "epoch event and flags") == _NOISE and kind == "10":
        cause = "a return that the station marks as noise was left out"
        record.log.warn("LEFT_OUT", cause, "Set its filter flag to 2 to use it", record.line)
    else:
        session.ranges[record.words[3].lower(), record.words[4]].append(record)


def _column(records: list[Fields], place: int, name: str, high: float) -> NDArray[np.float64]:
    texts = [record.words[place] for record in records]
    values = number_column(texts, lambda row: (f"the {name}", records[row].line), records[0].log)
    for row in np.flatnonzero((values < 0) | (values > high)):
        raise records[row].refusal(f"the {name} {quoted(texts[row])} is out of range")
    return values


def _epochs(
    records: list[Fields], header: Fields, earlier_s: NDArray[np.float64] | float
) -> Epochs:
    """Return the times of records, which give only the seconds of a day."""
    start = header.epoch(2, 6, "start")
    seconds = _column(records, 1, "time of day", 2 * 86_400) - earlier_s
    ns = np.rint(seconds * SECOND_NS).astype(np.int64)
    # A pass may cross midnight, and its weather may be from shortly before its start.
    earliest_ns = start.ns - 6 * 3600 * SECOND_NS
    days = -((ns - earliest_ns) // DAY_NS)
    carry, within = np.divmod(ns, DAY_NS)
    in_leap = (ns // SECOND_NS == 86_400) & (days == 0)
    if in_leap.any() and start.mjd + 1 in days_after_leap_seconds():
        carry[in_leap], within[in_leap] = 0, ns[in_leap]
    return Epochs(start.mjd + days + carry, within)


def _segments(session: _Session, log: Log) -> list[TdmSegment]:
    segments = []
    two_way = session.header.integer(20, "range type") in _TWO_WAY
    for (configuration, event), records in session.ranges.items():
        if not two_way or event not in (_RECEIVE, _BOUNCE, _TRANSMIT):
            cause = "a range that is not two-way was left out"
            log.warn("LEFT_OUT", cause, "Give it as a TDM", records[0].line, len(records))
            continue
        flight_s = _column(records, 2, "time of flight", _LONGEST_FLIGHT_S)
        # The two legs differ only by the station's motion, so the bounce is halfway to 10 ns or so.
        epochs = _epochs(records, session.header, flight_s / 2 if event == _BOUNCE else 0.0)
        merged = _with_weather(session, records, epochs, flight_s)
        metadata = _metadata(session, configuration, event, merged.epochs.span())
        segments.append(TdmSegment(metadata=metadata, records=merged, line=session.header.line))
    return segments


def _with_weather(
    session: _Session, ranges: list[Fields], epochs: Epochs, flight_s: NDArray[np.float64]
) -> TdmRecords:
    columns = [("RANGE", ranges, epochs, flight_s)]
    for place, (name, (low, high)) in enumerate(_WEATHER.items(), 2):
        usable = {}
        for record in session.weather:
            known = record.words[place].lower() != "na"
            if known and low <= record.number(place, name.lower()) <= high:
                usable[record.words[1]] = record
            else:
                cause = f"a {name} that is unknown or impossible was left out"
                record.log.warn("LEFT_OUT", cause, "Check the station's weather", record.line)
        if kept := list(usable.values()):
            times = _epochs(kept, session.header, 0.0)
            columns.append((name, kept, times, _column(kept, place, name.lower(), high)))
    codes = np.array([DATA_CODES[name] for name, *_ in columns], dtype=np.uint8)
    merged = TdmRecords(
        code=codes.repeat([len(records) for _, records, _, _ in columns]),
        epochs=Epochs.concatenate(times for _, _, times, _ in columns),
        value=np.concatenate([values for *_, values in columns]),
        line=np.array([record.line for _, records, _, _ in columns for record in records]),
    )
    return merged.take(merged.epochs.argsort())


def _metadata(
    session: _Session, configuration: str, event: str, span: tuple[Epoch, Epoch]
) -> TdmMetadata:
    header, station, log = session.header, session.station, session.header.log
    # A station's name may hold blanks, so its fields are counted from the end.
    numbers = [word for word in station.words[2:] if word.isascii() and word.isdigit()]
    if len(numbers) < 4:
        raise station.refusal("H2 lacks the station's number, system, occupancy or time scale")
    if numbers[-1].lstrip("0") not in _UTC_SCALES:
        cause = f"the station's time scale {numbers[-1]} was read as UTC"
        log.warn("TIME_SYSTEM_GUESSED", cause, "Estimate a time bias for it", station.line)
    wavelength_nm = session.wavelengths_nm.get(configuration, 0.0)
    if wavelength_nm <= 0:
        cause = f"no C0 record gives the wavelength of configuration {quoted(configuration)}"
        log.warn("VALUE_MISSING", cause, "Give wavelength_nm in the sensors file", header.line)
    notes = Notes(
        aliases=tuple(session.names[1:]),
        wavelength_nm=wavelength_nm if wavelength_nm > 0 else None,
        troposphere_applied=header.integer(15, "troposphere flag") == 1,
        centre_of_mass_applied=header.integer(16, "centre-of-mass flag") == 1,
    )
    degraded = header.words[21:22] in (["1"], ["2"])
    if degraded:
        cause = "the station marks this pass as suspect or poor"
        log.warn("DATA_DEGRADED", cause, "Remove it if it does not fit", header.line)
    delay_s = _delay_left_s(session, configuration)
    return TdmMetadata(
        comments=notes.comments(),
        time_system="UTC",
        start_time=span[0],
        stop_time=span[1],
        participants={1: numbers[-4], 2: session.names[0]},
        mode="SEQUENTIAL",
        path=(1, 2, 1),
        timetag_ref="RECEIVE" if event == _RECEIVE else "TRANSMIT",
        range_units="s",
        data_quality="DEGRADED" if degraded else None,
        correction_range=None if delay_s is None else -delay_s,
        corrections_applied=None if delay_s is None else "NO",
    )


def _delay_left_s(session: _Session, configuration: str) -> float | None:
    """Return the station's system delay if it is still in the ranges and the file gives it."""
    header = session.header
    if header.integer(18, "system delay flag") == 1:
        return None
    calibration = session.calibrations.get(configuration)
    cause = "the station's system delay is still in the ranges"
    if calibration is None or calibration.text(7, "system delay").lower() == "na":
        header.log.warn("SYSTEM_DELAY", cause, "Estimate a range bias for it", header.line)
        return None
    cause += ", and that of its calibration record becomes CORRECTION_RANGE"
    header.log.warn("SYSTEM_DELAY", cause, "Check the flags of H4", header.line)
    return calibration.number(7, "system delay") * 1e-12

"""The Tracking Data Message, CCSDS 503.0-B-2. CRD and IOD files are read as such."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from orbfuse_ccsds.epochs import Epoch, Epochs
from orbfuse_ccsds.keywords import NOT_NEGATIVE, PARTICIPANTS, POSITIVE, Key
from orbfuse_ccsds.messages.common import Header
from orbfuse_ccsds.messages.notes import Notes

_BY_PARTICIPANT = (
    "RECEIVE_FREQ",
    "RECEIVE_PHASE_CT",
    "TRANSMIT_FREQ",
    "TRANSMIT_FREQ_RATE",
    "TRANSMIT_PHASE_CT",
)
DATA_KEYWORDS = (
    *("ANGLE_1", "ANGLE_2", "RANGE", "DOPPLER_INSTANTANEOUS", "DOPPLER_INTEGRATED"),
    *("DOPPLER_COUNT", "DOR", "VLBI_DELAY", "CLOCK_BIAS", "CLOCK_DRIFT"),
    *("CARRIER_POWER", "PC_N0", "PR_N0", "MAG", "RCS"),
    *("PRESSURE", "RHUMIDITY", "TEMPERATURE", "STEC", "TROPO_DRY", "TROPO_WET", "RECEIVE_FREQ"),
    *(f"{name}_{index}" for name in _BY_PARTICIPANT for index in PARTICIPANTS),
)
"""The kinds of record. A record's ``code`` is its place here."""
DATA_CODES = {name: code for code, name in enumerate(DATA_KEYWORDS)}


@dataclass(frozen=True, slots=True, kw_only=True)
class TdmMetadata:
    """How a segment was measured. Mappings are by participant, 1 to 5.

    A value from a fixed list is in upper case (``RADEC``, ``TRANSMIT``, ``YES``), except for
    ``range_units``: ``km``, ``s`` or ``RU``. ``None`` means that the message does not say. Each
    correction is in the unit of what it corrects.
    """

    comments: tuple[str, ...] = ()
    track_id: Annotated[str | None, Key("TRACK_ID", since="2.0")] = None
    data_types: Annotated[str | None, Key("DATA_TYPES", since="2.0")] = None
    time_system: Annotated[str, Key("TIME_SYSTEM", upper=True)]
    start_time: Annotated[Epoch | None, Key("START_TIME")] = None
    stop_time: Annotated[Epoch | None, Key("STOP_TIME")] = None
    participants: Annotated[Mapping[int, str], Key("PARTICIPANT")]
    mode: Annotated[str | None, Key("MODE", choices="SEQUENTIAL|SINGLE_DIFF")] = None
    path: Annotated[tuple[int, ...] | None, Key("PATH")] = None
    path_1: Annotated[tuple[int, ...] | None, Key("PATH_1")] = None
    path_2: Annotated[tuple[int, ...] | None, Key("PATH_2")] = None
    ephemeris_names: Annotated[Mapping[int, str], Key("EPHEMERIS_NAME", since="2.0")] = field(
        default_factory=dict
    )
    transmit_band: Annotated[str | None, Key("TRANSMIT_BAND")] = None
    receive_band: Annotated[str | None, Key("RECEIVE_BAND")] = None
    turnaround_numerator: Annotated[int | None, Key("TURNAROUND_NUMERATOR")] = None
    turnaround_denominator: Annotated[int | None, Key("TURNAROUND_DENOMINATOR")] = None
    timetag_ref: Annotated[str | None, Key("TIMETAG_REF", choices="TRANSMIT|RECEIVE")] = None
    integration_interval_s: Annotated[float | None, Key("INTEGRATION_INTERVAL", "s", POSITIVE)] = (
        None
    )
    integration_ref: Annotated[str | None, Key("INTEGRATION_REF", choices="START|MIDDLE|END")] = (
        None
    )
    freq_offset_hz: Annotated[float | None, Key("FREQ_OFFSET", "Hz")] = None
    range_mode: Annotated[str | None, Key("RANGE_MODE", choices="COHERENT|CONSTANT|ONE_WAY")] = None
    range_modulus: Annotated[float | None, Key("RANGE_MODULUS", "", NOT_NEGATIVE, firm=True)] = None
    range_units: Annotated[str | None, Key("RANGE_UNITS", choices="km|s|RU")] = None
    angle_type: Annotated[str | None, Key("ANGLE_TYPE", upper=True)] = None
    reference_frame: Annotated[str | None, Key("REFERENCE_FRAME", upper=True)] = None
    interpolation: Annotated[str | None, Key("INTERPOLATION", upper=True, since="2.0")] = None
    interpolation_degree: Annotated[
        int | None, Key("INTERPOLATION_DEGREE", "", POSITIVE, since="2.0")
    ] = None
    doppler_count_bias_hz: Annotated[
        float | None, Key("DOPPLER_COUNT_BIAS", "Hz", POSITIVE, since="2.0")
    ] = None
    doppler_count_scale: Annotated[
        int | None, Key("DOPPLER_COUNT_SCALE", "", POSITIVE, since="2.0")
    ] = None
    doppler_count_rollover: Annotated[
        str | None, Key("DOPPLER_COUNT_ROLLOVER", choices="YES|NO", since="2.0")
    ] = None
    transmit_delays_s: Annotated[Mapping[int, float], Key("TRANSMIT_DELAY", "s", NOT_NEGATIVE)] = (
        field(default_factory=dict)
    )
    receive_delays_s: Annotated[Mapping[int, float], Key("RECEIVE_DELAY", "s", NOT_NEGATIVE)] = (
        field(default_factory=dict)
    )
    data_quality: Annotated[str | None, Key("DATA_QUALITY", choices="RAW|VALIDATED|DEGRADED")] = (
        None
    )
    correction_angle_1_deg: Annotated[float | None, Key("CORRECTION_ANGLE_1", "deg")] = None
    correction_angle_2_deg: Annotated[float | None, Key("CORRECTION_ANGLE_2", "deg")] = None
    correction_doppler_km_s: Annotated[float | None, Key("CORRECTION_DOPPLER", "km/s")] = None
    correction_mag: Annotated[float | None, Key("CORRECTION_MAG", since="2.0")] = None
    correction_range: Annotated[float | None, Key("CORRECTION_RANGE")] = None
    correction_rcs_m2: Annotated[float | None, Key("CORRECTION_RCS", "m**2", since="2.0")] = None
    correction_receive_hz: Annotated[float | None, Key("CORRECTION_RECEIVE", "Hz")] = None
    correction_transmit_hz: Annotated[float | None, Key("CORRECTION_TRANSMIT", "Hz")] = None
    correction_aberration_yearly_deg: Annotated[
        float | None, Key("CORRECTION_ABERRATION_YEARLY", "deg", since="2.0")
    ] = None
    correction_aberration_diurnal_deg: Annotated[
        float | None, Key("CORRECTION_ABERRATION_DIURNAL", "deg", since="2.0")
    ] = None
    corrections_applied: Annotated[str | None, Key("CORRECTIONS_APPLIED", choices="YES|NO")] = None

    @property
    def notes(self) -> Notes:
        """What the comments say that has no keyword."""
        return Notes.from_comments(self.comments)


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class TdmRecords:
    """Records as columns of shape (n,), in the order of the file. Build them with `of`.

    Attributes:
        code: Each record's kind; `keywords` and `select` deal in names instead.
        value: In the standard's unit: degrees, km/s, Hz, hPa, K, %, and ``range_units``.
        line: Each record's line in the source; ``None`` if there is no source.
        digits: By row, phase counts as written, since they can exceed double precision.
    """

    code: NDArray[np.uint8]
    epochs: Epochs
    value: NDArray[np.float64]
    line: NDArray[np.int64] | None = None
    digits: Mapping[int, str] = field(default_factory=dict)

    @classmethod
    def of(cls, columns: Mapping[str, tuple[Epochs, ArrayLike]]) -> Self:
        """Merge ``{"ANGLE_1": (epochs, values), ...}`` in order of time."""
        epochs = Epochs.concatenate(epochs for epochs, _ in columns.values())
        values = [
            np.broadcast_to(np.asarray(column, dtype=np.float64), len(times))
            for times, column in columns.values()
        ]
        codes = np.array([DATA_CODES[name] for name in columns], dtype=np.uint8)
        order = epochs.argsort()
        return cls(
            code=codes.repeat([len(column) for column in values])[order],
            epochs=epochs[order],
            value=np.concatenate([np.empty(0), *values])[order],
        )

    def __len__(self) -> int:
        return len(self.code)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, TdmRecords)
            and np.array_equal(self.code, other.code)
            and self.epochs == other.epochs
            and np.array_equal(self.value, other.value)
            and self.digits == other.digits
        )

    def keywords(self) -> dict[str, int]:
        """Return how many records there are of each kind that occurs."""
        counts = np.bincount(self.code).tolist()
        return {DATA_KEYWORDS[code]: count for code, count in enumerate(counts) if count}

    def select(self, keyword: str) -> "TdmRecords":
        """Return the records of one kind, which may be none."""
        return self.take(self.code == DATA_CODES[keyword])

    def take(self, rows: slice | NDArray[Any]) -> "TdmRecords":
        """Return the rows given by a slice, a mask or indices."""
        kept = np.arange(len(self))[rows].tolist() if self.digits else []
        return TdmRecords(
            code=self.code[rows],
            epochs=self.epochs[rows],
            value=self.value[rows],
            line=None if self.line is None else self.line[rows],
            digits={new: self.digits[old] for new, old in enumerate(kept) if old in self.digits},
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class TdmSegment:
    """Records that share their metadata. ``comments`` are those of the data."""

    metadata: TdmMetadata
    comments: tuple[str, ...] = ()
    records: TdmRecords
    line: int | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True, kw_only=True)
class Tdm:
    """Tracking data."""

    version: str = field(default="2.0", compare=False)
    header: Header = field(default_factory=Header)
    segments: tuple[TdmSegment, ...]
    source: str = field(default="", compare=False)
    line: int | None = field(default=None, compare=False)

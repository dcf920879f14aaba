"""The records that help to read others: weather, clocks, the frequency sent and the ionosphere."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from orbfuse_ccsds import Tdm, TdmSegment
from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.earth.time import SCALES
from orbfuse_fusion.exchange.epochs import times_of

# For each keyword: its unit in SI, and the range of weather on Earth in that unit.
WEATHER = {
    "PRESSURE": (100.0, 300.0, 1100.0),
    "TEMPERATURE": (1.0, 170.0, 340.0),
    "RHUMIDITY": (0.01, 0.0, 100.0),
}
CLOCK = ("CLOCK_BIAS", "CLOCK_DRIFT")
ELECTRONS, MOST_TECU = "STEC", 2000.0
# Records of it are joined across this long a gap, and reach this far past the last.
_ELECTRONS_GAP_S, _ELECTRONS_REACH_S = 3600.0, 60.0
_WEATHER_LASTS_NS = 6 * 3600 * 10**9

# Times in ascending order, and a value for each.
Series = tuple[Ints, Floats]

_NO_SERIES: Series = (np.empty(0, dtype=np.int64), np.empty(0))


def participant_key(name: str) -> str:
    """Return one spelling of a name: letter case means nothing, and _ is a blank (TDM 4.3.8)."""
    return " ".join(name.replace("_", " ").casefold().split())


def links_of(segment: TdmSegment) -> list[str]:
    """Return a name for each pair of a segment's participants."""
    names = segment.metadata.participants.values()
    return [link_key(*pair) for pair in itertools.combinations(names, 2)]


def link_key(one: str, other: str) -> str:
    """Return one spelling of the line between two participants."""
    return "_".join(sorted(map(participant_key, (one, other))))


def correction(segment: TdmSegment, value: float | None) -> float:
    """Return what is still to be added to a segment's data, of one of its CORRECTION values."""
    return value if value and segment.metadata.corrections_applied == "NO" else 0.0


def is_weather(keyword: str, values: Floats) -> Bools:
    """Tell which values a weather keyword can have."""
    _, low, high = WEATHER[keyword]
    return (values >= low) & (values <= high)


def clock_of(segment: TdmSegment) -> tuple[str, int] | None:
    """Return the site whose clock a segment compares with a time scale, if it does.

    With it comes the sign that turns the records, clock 2 minus clock 1, into true time minus
    the site's (TDM 3.5.6.1).
    """
    first, second = (participant_key(segment.metadata.participants.get(n, "")) for n in (1, 2))
    for site, scale, sign in ((first, second, 1), (second, first, -1)):
        if site and scale.upper().partition("(")[0].strip() in SCALES:
            return site, sign
    return None


class Ramp:
    """A value that holds from each tag, and changes at the rate of the last rate tag."""

    def __init__(self, values: Series, rates: Series) -> None:
        (self._tai_ns, self._values), (self._rate_tai_ns, self._rates) = values, rates
        self._totals = np.append(0.0, np.cumsum(rates[1][:-1] * np.diff(rates[0]) / 1e9))
        self.is_constant = not self._rates.any() and not np.ptp(self._values)

    def at(self, tai_ns: Ints) -> Floats:
        """Return the value at some times. The first one also holds before its tag."""
        last = (np.searchsorted(self._tai_ns, tai_ns, side="right") - 1).clip(0)
        since = self._tai_ns[last]
        ramped = self._integral(np.maximum(tai_ns, since)) - self._integral(since)
        return np.asarray(self._values[last] + ramped)

    def _integral(self, tai_ns: Ints) -> Floats:
        tags, rates = self._rate_tai_ns, self._rates
        if not len(tags):
            return np.zeros(len(tai_ns))
        last = (np.searchsorted(tags, tai_ns, side="right") - 1).clip(0)
        return np.asarray(self._totals[last] + rates[last] * (tai_ns - tags[last]).clip(0) / 1e9)


class SideData:
    """One message's side data. A segment's own records come before those of its neighbours."""

    def __init__(self, tdm: Tdm) -> None:
        self._tdm = tdm
        self._series: dict[tuple[str, str], Series] = {}
        self._ramps: dict[tuple[str, str], Ramp | None] = {}

    def weather(self, segment: TdmSegment, site: str, keyword: str, tai_ns: Ints) -> Floats:
        """Return a weather keyword in SI units; NaN where no record lies within six hours."""
        times, values = _weather([segment], keyword)
        if not len(times):
            if (key := (participant_key(site), keyword)) not in self._series:
                self._series[key] = _weather(self._elsewhere.get((key[0], "WEATHER"), ()), keyword)
            times, values = self._series[key]
        if not len(times):
            return np.full(len(tai_ns), np.nan)
        after = np.searchsorted(times, tai_ns).clip(max=len(times) - 1)
        apart = np.minimum(abs(times[after] - tai_ns), abs(times[(after - 1).clip(0)] - tai_ns))
        near = slice(max(after.min() - 1, 0), after.max() + 1)
        found = np.interp(tai_ns - times[0], times[near] - times[0], values[near])
        return np.where(apart <= _WEATHER_LASTS_NS, found, np.nan)

    def has_weather_apart(self, site: str) -> bool:
        """Tell whether the message has a segment of nothing but this site's weather."""
        return (participant_key(site), "WEATHER") in self._elsewhere

    @cached_property
    def has_electrons_apart(self) -> bool:
        """Whether the message has a segment of nothing but slant content."""
        return any(kind == ELECTRONS for _, kind in self._elsewhere)

    def electrons(self, segment: TdmSegment, link: str, tai_ns: Ints) -> tuple[Floats, Floats]:
        """Return the slant content in TECU and its rate; NaN where the records do not tell."""
        times, values = _electrons([segment])
        if not len(times):
            if (key := (link, ELECTRONS)) not in self._series:
                self._series[key] = _electrons(self._elsewhere.get(key, ()))
            times, values = self._series[key]
        if not len(times):
            return np.full(len(tai_ns), np.nan), np.full(len(tai_ns), np.nan)
        return _with_rate((times - times[0]) / 1e9, values, (tai_ns - times[0]) / 1e9)

    def uplink(self, segment: TdmSegment, participant: int) -> Ramp | None:
        """Return the history of a participant's transmitted frequency, if the message has it."""
        name = participant_key(segment.metadata.participants[participant])
        if len(segment.records.select(f"TRANSMIT_FREQ_{participant}")):
            return _uplink([segment], name)
        if (name, "UPLINK") not in self._ramps:
            self._ramps[name, "UPLINK"] = _uplink(self._elsewhere.get((name, "UPLINK"), ()), name)
        return self._ramps[name, "UPLINK"]

    def clock(self, site: str) -> Ramp | None:
        """Return the seconds to add to a site's time tags, if the message gives any."""
        if (key := (participant_key(site), "CLOCK")) not in self._ramps:
            self._ramps[key] = _clock(self._elsewhere[key]) if key in self._elsewhere else None
        return self._ramps[key]

    @cached_property
    def _elsewhere(self) -> dict[tuple[str, str], list[TdmSegment]]:
        found = defaultdict(list)
        for segment in self._tdm.segments:
            for key in offered_by(segment):
                found[key].append(segment)
        return dict(found)


def offered_by(segment: TdmSegment) -> set[tuple[str, str]]:
    """Return whose ``WEATHER``, ``UPLINK``, ``CLOCK`` or ``STEC`` a segment offers to others."""
    keywords, offered = segment.records.keywords().keys(), set()
    if not keywords.isdisjoint(CLOCK) and (clock := clock_of(segment)):
        offered.add((clock[0], "CLOCK"))
    if keywords == {ELECTRONS}:
        offered.update((link, ELECTRONS) for link in links_of(segment))
    for index, name in segment.metadata.participants.items():
        if not keywords.isdisjoint((f"TRANSMIT_FREQ_{index}", f"TRANSMIT_FREQ_RATE_{index}")):
            offered.add((participant_key(name), "UPLINK"))
        if keywords and keywords <= WEATHER.keys():
            offered.add((participant_key(name), "WEATHER"))
    return offered


def _weather(segments: Sequence[TdmSegment], keyword: str) -> Series:
    times, values = _merged([_series(segment, keyword) for segment in segments])
    sound = is_weather(keyword, values)
    return times[sound], values[sound] * WEATHER[keyword][0]


def _electrons(segments: Sequence[TdmSegment]) -> Series:
    times, values = _merged([_series(segment, ELECTRONS) for segment in segments])
    sound = (values >= 0) & (values <= MOST_TECU)
    times, firsts = np.unique(times[sound], return_index=True)
    return times, values[sound][firsts]


def _with_rate(records_s: Floats, values: Floats, at_s: Floats) -> tuple[Floats, Floats]:
    """Interpolate values and their slopes, but not across a gap."""
    steps_s = np.diff(records_s, prepend=-np.inf, append=np.inf)
    is_joined = steps_s <= _ELECTRONS_GAP_S
    rises, runs_s = (
        np.diff(values, prepend=0, append=0) * is_joined,
        np.where(is_joined, steps_s, 0),
    )
    with np.errstate(invalid="ignore"):
        slopes = (rises[:-1] + rises[1:]) / (runs_s[:-1] + runs_s[1:])
    nearest = np.searchsorted((records_s[:-1] + records_s[1:]) / 2, at_s)
    past_s, is_between = at_s - records_s[nearest], is_joined[np.searchsorted(records_s, at_s)]
    beyond = values[nearest] + np.nan_to_num(slopes[nearest]) * past_s
    beyond[abs(past_s) > _ELECTRONS_REACH_S] = np.nan
    found = np.where(is_between, np.interp(at_s, records_s, values), beyond)
    return found, np.where(is_between, np.interp(at_s, records_s, slopes), slopes[nearest])


def _uplink(segments: Sequence[TdmSegment], sender: str) -> Ramp | None:
    """Join the segments' frequencies. A ramp ends with its segment (TDM 3.5.2.9 and 3.5.2.10)."""
    frequencies, ends, rates = [], [], []
    for segment in segments:
        metadata = segment.metadata
        for index, name in metadata.participants.items():
            if participant_key(name) == sender:
                times, hz = _series(segment, f"TRANSMIT_FREQ_{index}")
                frequencies.append(
                    (times, hz + correction(segment, metadata.correction_transmit_hz))
                )
                rates.append(_series(segment, f"TRANSMIT_FREQ_RATE_{index}"))
                if not (rates[-1][0][:1] < times[:1].max(initial=-(2**62))).any():
                    ends.append((times[:1], np.zeros(len(times[:1]))))
    merged = _merged(frequencies)
    return Ramp(merged, _merged([*ends, *rates])) if len(merged[0]) else None


def _clock(segments: Sequence[TdmSegment]) -> Ramp:
    signs = [clock[1] for segment in segments if (clock := clock_of(segment))]
    biases, drifts = (
        _merged([_series(part, keyword, sign) for part, sign in zip(segments, signs, strict=True)])
        for keyword in CLOCK
    )
    return Ramp(biases if len(biases[0]) else (drifts[0][:1], np.zeros(1)), drifts)


def _series(segment: TdmSegment, keyword: str, sign: int = 1) -> Series:
    records = segment.records.select(keyword)
    if not len(records):
        return _NO_SERIES
    return _merged([(times_of(records.epochs, segment.metadata.time_system), sign * records.value)])


def _merged(parts: Sequence[Series]) -> Series:
    times, values = map(np.concatenate, zip(_NO_SERIES, *parts, strict=True))
    order = times.argsort(kind="stable")
    return times[order], values[order]

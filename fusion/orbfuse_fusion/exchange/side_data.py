"""The records that help to read others: the weather at a site, and the transmitted frequency."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from orbfuse_ccsds import Tdm, TdmSegment
from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.exchange.epochs import times_of

# For each keyword: its unit in SI, and the range of weather on Earth in that unit.
WEATHER = {
    "PRESSURE": (100.0, 300.0, 1100.0),
    "TEMPERATURE": (1.0, 170.0, 340.0),
    "RHUMIDITY": (0.01, 0.0, 100.0),
}
_WEATHER_LASTS_NS = 6 * 3600 * 10**9
_NO_SERIES = (np.empty(0, dtype=np.int64), np.empty(0))


def correction(segment: TdmSegment, value: float | None) -> float:
    """Return what is still to be added to a segment's data, of one of its CORRECTION values."""
    return value if value and segment.metadata.corrections_applied == "NO" else 0.0


def is_weather(keyword: str, values: Floats) -> Bools:
    """Tell which values a weather keyword can have."""
    _, low, high = WEATHER[keyword]
    return (values >= low) & (values <= high)


class SideData:
    """One message's side data. A segment's own records come before those of its neighbours."""

    def __init__(self, tdm: Tdm) -> None:
        self._tdm = tdm

    def weather(self, segment: TdmSegment, site: str, keyword: str, tai_ns: Ints) -> Floats:
        """Return a weather keyword in SI units; NaN where no record lies within six hours."""
        times, values = _series([(segment, keyword)])
        if not len(times):
            times, values = _series(self._elsewhere.get((site, keyword), ()))
        sound = is_weather(keyword, values)
        times, values = times[sound], values[sound] * WEATHER[keyword][0]
        if not len(times):
            return np.full(len(tai_ns), np.nan)
        after = np.searchsorted(times, tai_ns).clip(max=len(times) - 1)
        apart = np.minimum(abs(times[after] - tai_ns), abs(times[(after - 1).clip(0)] - tai_ns))
        found = np.interp(tai_ns - times[0], times - times[0], values)
        return np.where(apart <= _WEATHER_LASTS_NS, found, np.nan)

    def has_weather_apart(self, site: str) -> bool:
        """Tell whether the message has a segment of nothing but this site's weather."""
        return any((site, keyword) in self._elsewhere for keyword in WEATHER)

    def uplink(self, segment: TdmSegment, participant: int) -> "Uplink | None":
        """Return the history of a participant's transmitted frequency, if the message has it."""
        places = [(segment, f"TRANSMIT_FREQ_{participant}")]
        if not len(segment.records.select(places[0][1])):
            name = segment.metadata.participants[participant]
            places = self._elsewhere.get((name, "TRANSMIT_FREQ"), [])
        if not places:
            return None
        ramps = [(part, keyword.replace("FREQ_", "FREQ_RATE_")) for part, keyword in places]
        return Uplink(*_series(places), *_series(ramps))

    @cached_property
    def _elsewhere(self) -> dict[tuple[str, str], list[tuple[TdmSegment, str]]]:
        """By participant and kind: the segments, and their keywords, that others may draw on."""
        found = defaultdict(list)
        for segment in self._tdm.segments:
            names, keywords = segment.metadata.participants, segment.records.keywords()
            for index, name in names.items():
                if f"TRANSMIT_FREQ_{index}" in keywords:
                    found[name, "TRANSMIT_FREQ"].append((segment, f"TRANSMIT_FREQ_{index}"))
                for keyword in keywords if keywords.keys() <= WEATHER.keys() else ():
                    found[name, keyword].append((segment, keyword))
        return dict(found)


class Uplink:
    """A frequency that holds from each tag, and ramps at the rate of the last rate tag."""

    def __init__(self, tai_ns: Ints, hz: Floats, ramp_tai_ns: Ints, ramp_hz_s: Floats) -> None:
        self._tai_ns, self._hz = tai_ns, hz
        self._ramp_tai_ns, self._ramp_hz_s = ramp_tai_ns, ramp_hz_s

    @property
    def is_constant(self) -> bool:
        """Whether the time of emission makes no difference."""
        return not self._ramp_hz_s.any() and not np.ptp(self._hz)

    def frequency_hz(self, tai_ns: Ints) -> Floats:
        """Return the frequency at times of emission. The first one also holds before its tag."""
        last = (np.searchsorted(self._tai_ns, tai_ns, side="right") - 1).clip(0)
        since = self._tai_ns[last]
        ramped_hz = self._ramped_hz(np.maximum(tai_ns, since)) - self._ramped_hz(since)
        return np.asarray(self._hz[last] + ramped_hz)

    def _ramped_hz(self, tai_ns: Ints) -> Floats:
        """Return the integral of the ramps up to these times."""
        tags, rates = self._ramp_tai_ns, self._ramp_hz_s
        if not len(tags):
            return np.zeros(len(tai_ns))
        totals = np.append(0.0, np.cumsum(rates[:-1] * np.diff(tags) / 1e9))
        last = (np.searchsorted(tags, tai_ns, side="right") - 1).clip(0)
        return np.asarray(totals[last] + rates[last] * (tai_ns - tags[last]).clip(0) / 1e9)


def _series(places: Sequence[tuple[TdmSegment, str]]) -> tuple[Ints, Floats]:
    """Return the records of some segments' keywords in order of time, corrected."""
    parts = [_NO_SERIES]
    for segment, keyword in places:
        records, metadata = segment.records.select(keyword), segment.metadata
        if len(records):
            is_frequency = keyword[:-1] == "TRANSMIT_FREQ_"
            added = correction(segment, metadata.correction_transmit_hz) if is_frequency else 0.0
            parts.append((times_of(records.epochs, metadata.time_system), records.value + added))
    times, values = map(np.concatenate, zip(*parts, strict=True))
    order = times.argsort(kind="stable")
    return times[order], values[order]

"""What is concluded about a sensor."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

Stage = Literal["unverified", "calibrated", "trusted", "suspect"]


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class SensorTrust:
    """A sensor's stage, and the evidence for it.

    Attributes:
        reason: Why it is at that stage, in plain words.
        chain: The links from a reference ephemeris to this sensor, as ("object" or "sensor", id).
        details: More for the summary: plain JSON values, each key with its unit.
    """

    stage: Stage
    reason: str
    chain: tuple[tuple[str, str], ...] = ()
    details: Mapping[str, object] = field(default_factory=dict)

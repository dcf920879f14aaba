"""What goes to a worker and what comes back: plain data, for any executor."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from orbfuse_ccsds import Problem
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.estimation.inputs import Identity
from orbfuse_fusion.estimation.problem.calibration import Calibration
from orbfuse_fusion.exchange.settings import ObjectSettings
from orbfuse_fusion.jobs.settings import Settings

Json = dict[str, Any]


@dataclass(frozen=True, slots=True, kw_only=True)
class Part:
    """A stored track or orbit.

    Attributes:
        message: The number of the message that it came in.
        heading: A track's; see `TrackPart`.
        label: What a track calls its object.
    """

    message: int
    content: bytes
    heading: Json = field(default_factory=dict)
    label: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class ObjectData:
    """What a run needs of one object.

    Attributes:
        priors: The best first; the first that is usable is taken.
        start: The epoch state to start from instead; see `epoch_states`.
        lead_in: Tracks before the window that lead from the start to it, a step at a time.
        others: The priors that may start a new arc, be later than the tracks, or hold a plan.
        foreseen: Those of the future, which may hold a plan.
        recent: Its latest tracks and the TLE nearest to them, if it has one, for ``refine``.
        history: Its latest priors, the newest first, for a re-entry.
        brightness: Its latest tracks that hold magnitudes or cross-sections.
    """

    identity: Identity
    settings: ObjectSettings
    tracks: Sequence[Part] = ()
    priors: Sequence[Part] = ()
    references: Sequence[Part] = ()
    start: Json | None = None
    lead_in: Sequence[Sequence[Part]] = ()
    others: Sequence[Part] = ()
    foreseen: Sequence[Part] = ()
    recent: "ObjectData | None" = None
    history: Sequence[Part] = ()
    brightness: Sequence[Part] = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class Pass:
    """The stored tracks of one pass of an object over a sensor, known by the first of them."""

    track: int
    sensor: str
    start_tai_ns: int
    stop_tai_ns: int


@dataclass(frozen=True, slots=True, kw_only=True)
class Prediction:
    """A published orbit, and the new passes that it is to be scored on.

    Attributes:
        data: With the tracks of the passes that its ephemeris reaches; None if it reaches none.
    """

    object: int
    orbit: int
    epoch_tai_ns: int
    ephemeris: bytes
    calibration: Calibration
    passes: Sequence[Pass]
    data: ObjectData | None


@dataclass(frozen=True, slots=True, kw_only=True)
class Task:
    """A run of either stage.

    Attributes:
        sensors: Their rows of the sensors file.
        calibration: What the second stage considers. The first stage has none.
        others: For the first stage, residuals of objects outside the group, by their id.
        probation: For the first stage, the trial in which the sensors on probation are judged.
    """

    objects: Sequence[ObjectData]
    sensors: Sequence[Mapping[str, str]]
    settings: Settings
    environment: Environment
    calibration: Calibration | None = None
    others: Mapping[str, bytes] = field(default_factory=dict)
    predictions: Sequence[Prediction] = ()
    probation: "Task | None" = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Product:
    """A version of an orbit, ready to be stored.

    Attributes:
        prior_messages: The numbers of the messages whose orbits it rests on.
        epoch_states: One for each step of the lead-in, or None; and then its own, if it has one.
        problem: Why the fit failed, in which case this is the prior.
    """

    status: str
    epoch: str = ""
    position_sigma_m: float | None = None
    tle: str = ""
    tle_method: str = ""
    omm: str = ""
    summary: Json = field(default_factory=dict)
    warnings: Sequence[Problem] = ()
    ephemeris: bytes | None = None
    residuals: bytes | None = None
    prior_messages: Sequence[int] = ()
    epoch_states: Sequence[Json | None] = ()
    problem: Problem | None = None
    reentry: Json | None = None
    rdm: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Outcome:
    """What a run found.

    Attributes:
        products: By object id.
        assessments: The first stage's, by sensor id, as the table of that name has them.
        evidence: Likewise, what lies behind them.
        scores: New rows of the table of that name.
        trial_residuals: Those of the sensors on probation, by object id.
    """

    products: Mapping[str, Product] = field(default_factory=dict)
    calibration: Calibration | None = None
    assessments: Mapping[str, Json] = field(default_factory=dict)
    evidence: Mapping[str, Json] = field(default_factory=dict)
    scores: Sequence[Json] = ()
    trial_residuals: Mapping[str, bytes] = field(default_factory=dict)

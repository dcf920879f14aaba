"""What a correlation takes to a worker, and what comes back. Tracks and objects go by number."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from orbfuse_fusion.arrays import Ints
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.sgp4 import MeanElements
from orbfuse_fusion.estimation.correlation.assignment import Candidate
from orbfuse_fusion.estimation.correlation.orbits import Orbits
from orbfuse_fusion.estimation.problem.calibration import Calibration
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_server.fusion.tasks import Part


@dataclass(frozen=True, slots=True, kw_only=True)
class Waiting:
    """A track that has no object.

    Attributes:
        is_fresh: It has not been compared with the catalogue before.
        is_marked: It must not become a part of an orbit that all may see.
    """

    part: Part
    is_fresh: bool
    is_marked: bool


@dataclass(frozen=True, slots=True, kw_only=True)
class Labelled:
    """A newly accepted track, with its object and that object's orbit from before it."""

    part: Part
    object: int
    orbit: Orbits


@dataclass(frozen=True, slots=True, kw_only=True)
class CorrelationTask:
    """One run.

    Attributes:
        objects: The object of each row of the ``catalogue``.
        strangers: The objects that are known only from a reference, and only by a name.
    """

    waiting: Mapping[int, Waiting]
    labelled: Mapping[int, Labelled]
    strangers: Sequence[int]
    objects: Ints
    catalogue: Orbits
    sensors: Sequence[Mapping[str, str]]
    calibration: Calibration
    settings: Settings
    environment: Environment


@dataclass(frozen=True, slots=True, kw_only=True)
class Findings:
    """What a run found.

    Attributes:
        candidates: Of each track that waited or is in doubt, the likeliest first.
        assigned: The object of each track that has found one.
        new: The elements of each new object, by a negative number that stands for it here.
        held: The tracks that fit another object far better than their label's.
        identities: The candidates of each stranger.
    """

    candidates: dict[int, list[Candidate]] = field(default_factory=dict)
    assigned: dict[int, int] = field(default_factory=dict)
    new: dict[int, MeanElements] = field(default_factory=dict)
    held: list[int] = field(default_factory=list)
    identities: dict[int, list[Candidate]] = field(default_factory=dict)

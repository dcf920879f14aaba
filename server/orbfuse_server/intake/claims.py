"""What an orbit claims of its object, and the standing orbits that a claim is checked against."""

from bisect import bisect, insort
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from operator import attrgetter
from typing import Any, Self

from sqlalchemy import Connection, Row, bindparam, func, select

from orbfuse_ccsds import Problem
from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.exchange.comparison import Elements, contradict, elements_of
from orbfuse_fusion.exchange.identity import Labels
from orbfuse_server.intake.parts import restored
from orbfuse_server.store.database import in_batches
from orbfuse_server.store.schema import PRIOR_STANDS, priors

CLAIMS = select(*(column for column in priors.c if column.name != "content"))
_TIME = attrgetter("tai_ns")
_NEAR_NS = 3 * DAY_NS
_NEAREST = (
    CLAIMS.where(priors.c.object == bindparam("of"), PRIOR_STANDS)
    .order_by(func.abs(priors.c.start_tai_ns - bindparam("at")), priors.c.id.desc())
    .limit(1)
)


@dataclass(kw_only=True, eq=False)
class Claim:
    """An orbit, as far as it says whose it is, and what has been made of that.

    Attributes:
        held: It stays out of the fusion, and gives its object no name.
        contested: Its problem is a conflict with other data.
    """

    labels: Labels
    centre: str
    marking: str
    tai_ns: int
    elements: list[Elements]
    object: int = 0
    held: bool = False
    contested: bool = False
    problem: Problem | None = None

    @classmethod
    def stored(cls, connection: Connection, row: Row[Any]) -> Self:
        """Return the claim of a row of `CLAIMS`."""
        if (elements := row.elements) is None:
            content = connection.execute(select(priors.c.content).where(priors.c.id == row.id))
            elements = elements_of(restored(content.scalar_one(), ""))
        return cls(
            labels=labels_of(row),
            centre=row.centre,
            marking=row.marking,
            tai_ns=row.start_tai_ns,
            elements=[Elements(*values) for values in elements],
            object=row.object,
            held=row.held,
            contested=row.contested,
            problem=row.problem and Problem(**row.problem),
        )

    @property
    def verdict(self) -> dict[str, Any]:
        """The columns that say what has been made of it."""
        flags = {"held": self.held, "contested": self.contested}
        return {"object": self.object, **flags, "problem": self.problem and asdict(self.problem)}


def labels_of(row: Row[Any]) -> Labels:
    """Return what a stored orbit calls its object."""
    return Labels(tuple(row.labels["ids"]), tuple(row.labels["names"]))


class Witnesses:
    """The standing orbits of each object: those in the store, and those not yet written to it."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._added: defaultdict[int, list[Claim]] = defaultdict(list)
        self._last_sent: dict[int, Claim | None] = {}

    def load(self, numbers: Iterable[int]) -> None:
        """Fetch each object's last orbit, which in a daily catalogue is near enough to the next."""
        for batch in in_batches({number for number in numbers if number not in self._last_sent}):
            self.set_aside(batch)
            last = select(func.max(priors.c.id)).where(priors.c.object.in_(batch), PRIOR_STANDS)
            rows = self._connection.execute(
                CLAIMS.where(priors.c.id.in_(last.group_by(priors.c.object)))
            )
            self._last_sent |= {r.object: Claim.stored(self._connection, r) for r in rows.all()}

    def set_aside(self, numbers: Iterable[int]) -> None:
        """Take no notice of what the store holds of some objects."""
        self._last_sent |= dict.fromkeys(numbers)

    def add(self, claim: Claim) -> None:
        """Let an orbit stand."""
        insort(self._added[claim.object], claim, key=_TIME)

    def against(self, number: int, claim: Claim) -> Claim | None:
        """Return an object's standing orbit nearest in time to a claim, if it contradicts it."""
        self.load([number])
        added, last = self._added.get(number, []), self._last_sent[number]
        place = bisect(added, claim.tai_ns, key=_TIME)
        near = added[max(0, place - 1) : place + 1]
        if last and (
            abs(last.tai_ns - claim.tai_ns) > _NEAR_NS or contradict(last.elements, claim.elements)
        ):
            row = self._connection.execute(_NEAREST, {"of": number, "at": claim.tai_ns}).one()
            last = Claim.stored(self._connection, row)
        near += [last] if last else []
        nearest = min(near, key=lambda one: abs(one.tai_ns - claim.tai_ns), default=None)
        return nearest if nearest and contradict(nearest.elements, claim.elements) else None

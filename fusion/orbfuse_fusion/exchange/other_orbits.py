"""What an object's orbits say besides its prior: other starts, later states, and planned burns."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from orbfuse_ccsds import Oem, Omm, Opm, OrbfuseError, Problem
from orbfuse_fusion.dynamics.body import Manoeuvre
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.earth.time import DAY_NS, SECOND_NS, format_utc
from orbfuse_fusion.estimation.burns import burns_in
from orbfuse_fusion.estimation.inputs import Prior
from orbfuse_fusion.exchange.catalogue import Catalogue, Span
from orbfuse_fusion.exchange.comparison import elements_of, misdated
from orbfuse_fusion.exchange.epochs import time_of

_NEVER = 2**62
_STARTS_AT_EACH_END = 2
# An ephemeris is searched for burns this far beyond the tracking.
_SEARCHED_NS = 14 * DAY_NS
# A burn that a later message gives again may have been moved forward by this much.
_MOVED_NS = 3600 * SECOND_NS


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class OtherOrbits:
    """An object's orbits apart from its prior.

    Attributes:
        starts: Those nearest to the first track and to the last, in case the prior is wrong.
        latest: The one that begins last, if that is after the prior.
        ephemeris: The one that was issued last.
        plan: The burns that stand, in order of time, each with the name of its message.
    """

    starts: Sequence[Prior] = ()
    latest: Prior | None = None
    ephemeris: Prior | None = None
    plan: Mapping[Manoeuvre, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True, eq=False)
class _Given:
    message: Omm | Opm | Oem
    first: int
    last: int
    created: int | None

    @property
    def issue(self) -> tuple[int, int]:
        """Orders plans. An ephemeris that was made within its span counts from then."""
        is_within = self.created is not None and self.first <= self.created < self.last
        return self.created if self.created and is_within else self.first, self.created or 0

    @property
    def is_history(self) -> bool:
        """Whether it is an ephemeris that had ended when it was made."""
        return isinstance(self.message, Oem) and self.last <= (self.created or -_NEVER)


def other_orbits(
    catalogue: Catalogue,
    prior: Prior,
    span: Span,
    environment: Environment,
    warnings: list[Problem],
    plans_only: Collection[str] = (),
) -> OtherOrbits | None:
    """Return what else a catalogue holds of an object that was tracked over a span, if anything.

    Args:
        plans_only: The messages whose states are foreseen, and so say nothing of the present.
    """
    name, given = prior.identity.id, list(_dated(catalogue.messages(prior.identity.id)))
    is_plain = prior.ephemeris is None and not prior.body.manoeuvres
    if not given or (len(given) == 1 and is_plain and given[0].message.source == prior.source):
        return None
    known = [one for one in given if one.message.source not in plans_only]
    doubted = misdated(
        [(o.first, o.last) for o in known], lambda n: elements_of(known[n].message), span[1]
    )
    for one in (known[place] for place in doubted):
        warnings.append(replace(date_in_doubt(name, one.first), source=one.message.source))
        given.remove(one)
    known = [one for one in known if one in given]

    def usable(choices: Sequence[_Given], at: int | None = None) -> Iterator[Prior]:
        for one in choices:
            try:
                found = catalogue.prior_from(name, one.message, one.first if at is None else at)
            except OrbfuseError as error:
                warnings.append(replace(error.problem, object_id=name))
            else:
                yield replace(found, identity=prior.identity)

    starts: dict[tuple[str, int], Prior] = {}
    for end in span:
        nearest = sorted(
            known, key=lambda one: (max(one.first - end, end - one.last, 0), -one.last)
        )
        for start in usable(nearest[:_STARTS_AT_EACH_END], end):
            starts.setdefault((start.source, start.epoch_tai_ns), start)
    starts.pop((prior.source, prior.epoch_tai_ns), None)
    # Of equals, the one that was given last comes first.
    newest = sorted(given, key=lambda one: one.issue)[::-1]
    later = [one for one in newest if one in known and one.first > prior.epoch_tai_ns]
    later.sort(key=lambda one: (-one.first, isinstance(one.message, Omm)))
    planning = (
        (one, found)
        for one in newest
        if not isinstance(one.message, Omm)
        for found in usable([one])
    )
    return OtherOrbits(
        starts=list(starts.values()),
        latest=next(usable(later), None),
        ephemeris=next(
            usable([o for o in newest if isinstance(o.message, Oem) and o in known]), None
        ),
        plan=_standing_plan(planning, prior, span, environment),
    )


def with_plan(prior: Prior, burns: Collection[Manoeuvre]) -> Prior:
    """Return an orbit with these burns in place of its own."""
    return replace(prior, body=replace(prior.body, manoeuvres=tuple(burns)))


def date_in_doubt(object_id: str, tai_ns: int) -> Problem:
    """Return the warning for an orbit that `misdated` has found."""
    return Problem(
        reason="DATE_IN_DOUBT",
        cause=(
            f"The orbit of {object_id} at {format_utc(tai_ns, 0)} lies far from all its other "
            "data, and seems to be misdated, so it is not used"
        ),
        remedy="Check its date. If it is right, a second orbit or a track of then confirms it",
        object_id=object_id,
    )


def _dated(messages: Sequence[Omm | Opm | Oem]) -> Iterator[_Given]:
    for message in messages:
        if isinstance(message, Oem):
            system = message.segments[0].metadata.time_system
            first = min(segment.metadata.start_time for segment in message.segments)
            last = max(segment.metadata.stop_time for segment in message.segments)
        else:
            system = message.metadata.time_system
            first = last = (message.state if isinstance(message, Opm) else message.elements).epoch
        try:
            span = time_of(first, system), time_of(last, system)
        except OrbfuseError:
            continue
        created = None
        with suppress(OrbfuseError):
            if (date := message.header.creation_date) is not None:
                created = time_of(date, "UTC")
        yield _Given(message, *span, created)


def _standing_plan(
    newest_first: Iterator[tuple[_Given, Prior]], prior: Prior, span: Span, environment: Environment
) -> dict[Manoeuvre, str]:
    """Return the burns that no later message has replaced or cancelled.

    A message speaks for the time from its start on: for its own originator and, if it has burns
    itself, for all.
    """
    plan: dict[Manoeuvre, str] = {}
    spoken: list[tuple[str | None, int, int]] = []
    searched = min(span[0], prior.epoch_tai_ns), span[1] + _SEARCHED_NS
    for one, orbit in newest_first:
        originator = one.message.header.originator or ""
        taken = [(start, stop) for whose, start, stop in spoken if whose in (None, originator)]
        burns = list(orbit.body.manoeuvres)
        if orbit.ephemeris is not None and not burns:
            until = min([searched[1], *(start for start, stop in taken if stop == _NEVER)])
            try:
                burns = burns_in(orbit.ephemeris, prior.body, environment, (searched[0], until))
            except OrbfuseError:
                continue
        for burn in burns:
            if not any(start <= burn.start_tai_ns <= stop for start, stop in taken):
                # The mass that a burn uses goes with its own message's.
                own = burn if burn in prior.body.manoeuvres else replace(burn, delta_mass_kg=0.0)
                plan[own] = orbit.source
        start = min([one.first, *(burn.start_tai_ns - _MOVED_NS for burn in burns)])
        spoken.append(
            (None if burns else originator, start, one.last if one.is_history else _NEVER)
        )
    return dict(sorted(plan.items(), key=lambda pair: pair[0].start_tai_ns))

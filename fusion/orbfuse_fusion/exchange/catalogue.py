"""The orbits known beforehand, by object: priors and reference ephemerides."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from orbfuse_ccsds import (
    Message,
    MessageError,
    Oem,
    OemSegment,
    Omm,
    Opm,
    OrbfuseError,
    Problem,
)
from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.dynamics.body import Body
from orbfuse_fusion.dynamics.continuity import rate_rad_s
from orbfuse_fusion.dynamics.ephemeris import Ephemeris, EphemerisSegment
from orbfuse_fusion.dynamics.sgp4 import MeanElements, Sgp4Trajectory
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.time import DAY_NS, ORIGIN_MJD
from orbfuse_fusion.estimation.inputs import Identity, Prior, Reference
from orbfuse_fusion.exchange import orbits
from orbfuse_fusion.exchange.bodies import body_of
from orbfuse_fusion.exchange.ephemerides import ephemeris_segments
from orbfuse_fusion.exchange.identity import Names, orbit_labels
from orbfuse_fusion.exchange.markings import highest, marking_of
from orbfuse_fusion.exchange.ocm_orbits import carried
from orbfuse_fusion.exchange.provenance import Lineage, ProductSettings, marked
from orbfuse_fusion.exchange.references import reference_positions
from orbfuse_fusion.exchange.settings import ObjectSettings

# An ephemeris segment, with its message.
Piece = tuple[Oem, OemSegment]
Span = tuple[int, int]

# An ephemeris that claims better is still no surer start than this under other forces.
_LEAST_PRIOR_SIGMA_M = 1.0


class Catalogue:
    """Priors and references, converted only when they are asked for.

    Attributes:
        names: What the objects are called.
        warnings: What was doubtful in the orbits converted so far.
    """

    def __init__(
        self,
        priors: Sequence[Message],
        objects: Mapping[str, ObjectSettings],
        earth: Earth,
        *,
        references: Sequence[Message] = (),
        tracking: Sequence[Message] = (),
        products: ProductSettings | None = None,
    ) -> None:
        self.names = Names([*priors, *references, *tracking], objects)
        self.warnings: list[Problem] = []
        self._earth, self._products = earth, products or ProductSettings()
        self._checked: dict[int, list[EphemerisSegment]] = {}
        self._numbers: dict[str, int | None] = {}
        self._taken: set[int] = set()
        self._states: defaultdict[str, list[Omm | Opm]] = defaultdict(list)
        for message in priors:
            if isinstance(message, Omm | Opm):
                self._states[self.names.id_of(orbit_labels(message))].append(message)
        self._ephemerides = self._pieces(priors)
        self._references = self._pieces(references)

    @property
    def ids(self) -> list[str]:
        """The objects that were given a prior."""
        return list(self._states | self._ephemerides)

    @property
    def reference_ids(self) -> list[str]:
        """The objects that were given a reference ephemeris."""
        return list(self._references)

    def __contains__(self, object_id: object) -> bool:
        return any(object_id in by for by in (self._states, self._ephemerides, self._references))

    def find(self, label: str) -> str | None:
        """Return the id of the object with an orbit that a label means, if there is just one."""
        found = self.names.find(label)
        return found if found in self else None

    def identity(self, object_id: str, markings: Iterable[str] = ()) -> Identity:
        """Return all that an object is called, marked for its products."""
        identity = self.names.identity(object_id)
        number = None if identity.catalogue_number else self._analyst_number(object_id)
        references = (marking_of(oem) for oem, _ in self._references.get(object_id, ()))
        return marked(
            identity,
            originator=self._products.originator,
            classification=highest({*markings, *references}),
            analyst_number=number,
        )

    def prior(self, object_id: str, span: Span | None = None) -> Prior:
        """Return the usable orbit nearest the middle of a span of tracking, or else the latest.

        An object with no prior takes its reference ephemeris for one. If no orbit is usable, the
        nearest one's refusal is raised.
        """
        choices: list[Omm | Opm | list[Piece]] = [*self._states.get(object_id, ())]
        if object_id in self._ephemerides:
            choices.append(self._ephemerides[object_id])
        refusals = []
        self._check_designators(object_id)
        for choice in sorted(
            choices or [self._references[object_id]], key=lambda c: _rank(c, span)
        ):
            try:
                prior = self._converted(object_id, choice, span)
            except OrbfuseError as error:
                refusals.append(error)
            else:
                self.warnings += [error.problem for error in refusals]
                return prior
        raise refusals[0]

    def messages(self, object_id: str) -> list[Omm | Opm | Oem]:
        """Return an object's priors as they were given; of an ephemeris, its own segments."""
        own: dict[int, Oem] = {}
        for oem, segment in self._ephemerides.get(object_id, ()):
            earlier = own[id(oem)].segments if id(oem) in own else ()
            own[id(oem)] = dataclasses.replace(oem, segments=(*earlier, segment))
        return [*self._states.get(object_id, ()), *own.values()]

    def prior_from(self, object_id: str, message: Omm | Opm | Oem, tai_ns: int) -> Prior:
        """Convert one of `messages`; an ephemeris, at the epoch nearest a time."""
        if isinstance(message, Oem):
            pieces = [(message, segment) for segment in message.segments]
            return self._converted(object_id, pieces, (tai_ns, tai_ns))
        return self._converted(object_id, message, None)

    def history(self, object_id: str, until_tai_ns: int, ephemeris_tai_ns: int) -> Iterator[Prior]:
        """Yield an object's usable orbits up to a time, and warn of the others.

        First comes its ephemeris, at the epoch nearest to ``ephemeris_tai_ns``. The rest follow
        from the latest back; of a repeated epoch, the one given last comes first.
        """
        choices: list[Omm | Opm | list[Piece]] = [*self._states.get(object_id, ())]
        choices.reverse()
        choices.sort(key=lambda choice: _rank(choice, None))
        if object_id in self._ephemerides:
            choices.insert(0, self._ephemerides[object_id])
        for choice in choices:
            # A minute covers the seconds between time systems.
            if not isinstance(choice, list) and -_rank(choice, None)[1] > until_tai_ns + 60 * 10**9:
                continue
            try:
                prior = self._converted(object_id, choice, (ephemeris_tai_ns, ephemeris_tai_ns))
            except OrbfuseError as error:
                self.warnings.append(error.problem)
            else:
                if prior.epoch_tai_ns <= until_tai_ns:
                    yield prior

    def sole_elements(self, object_id: str) -> MeanElements | None:
        """Return an object's element set if that is its only prior. Far quicker than `prior`."""
        given = self._states.get(object_id, ())
        if len(given) != 1 or isinstance(given[0], Opm) or object_id in self._ephemerides:
            return None
        with orbits.blaming(given[0].source, given[0].line):
            return orbits.mean_elements(given[0])

    def reference(self, object_id: str) -> Reference | None:
        """Return an object's reference positions within their useable spans, each time once."""
        pieces = self._references.get(object_id)
        if not pieces:
            return None
        parts, sigma_m = [], self.names.settings(object_id).reference_sigma_m
        for piece in sorted(pieces, key=lambda piece: piece[1].metadata.start_time, reverse=True):
            doubts, notes = list[Problem](), piece[1].metadata.notes
            for segment in self._segments([piece]):
                parts.append(reference_positions(object_id, segment, notes, sigma_m, doubts))
            self._pass_on(doubts, object_id, piece[0].source)
        tai_ns, position_m, covariance_m2 = map(np.concatenate, zip(*parts, strict=True))
        tai_ns, rows = np.unique(tai_ns, return_index=True)
        return Reference(
            tai_ns=tai_ns,
            position_m=position_m[rows],
            covariance_m2=covariance_m2[rows],
            sources=tuple(sorted({oem.source for oem, _ in pieces})),
        )

    def _check_designators(self, object_id: str) -> None:
        given = self._states.get(object_id, [])
        designators = {orbit_labels(one).designator for one in given} if len(given) > 1 else set()
        if len(named := sorted(designators - {""})) > 1:
            cause = f"The orbits of {' and '.join(named[:5])} share the number {object_id}"
            remedy = "They are taken for one object; if they are not, give each its own number"
            self._warn("NUMBER_SHARED", cause, remedy, given[0].source, object_id)

    def _pieces(self, messages: Iterable[Message]) -> dict[str, list[Piece]]:
        found = defaultdict(list)
        for message in (message for message in messages if isinstance(message, Oem)):
            for segment in message.segments:
                object_id = self.names.id_of(orbit_labels(segment.metadata))
                found[object_id].append((message, segment))
        return dict(found)

    def _segments(self, pieces: Iterable[Piece]) -> list[EphemerisSegment]:
        segments = []
        for oem, segment in sorted(pieces, key=lambda piece: piece[1].metadata.start_time):
            if id(segment) not in self._checked:
                doubts: list[Problem] = []
                with orbits.blaming(oem.source, segment.line):
                    if not (found := ephemeris_segments(segment, self._earth, doubts)):
                        cause = "No state of the ephemeris lies in its useable span"
                        raise MessageError("EPHEMERIS_EMPTY", cause, "Check USEABLE_START_TIME")
                self._checked[id(segment)] = found
                self._pass_on(doubts, self.names.id_of(orbit_labels(segment.metadata)), oem.source)
            segments += self._checked[id(segment)]
        return segments

    def _analyst_number(self, object_id: str) -> int | None:
        """Return an object's number, which is never one that the catalogue or another bears."""
        if not self._numbers:
            self._taken = {int(name) for name in (*self.ids, *self._references) if name.isdecimal()}
        if object_id not in self._numbers:
            self._numbers[object_id] = self._products.analyst_number(object_id, self._taken)
            self._taken.add(self._numbers[object_id] or 0)
        return self._numbers[object_id]

    def _converted(
        self, object_id: str, choice: Omm | Opm | list[Piece], span: Span | None
    ) -> Prior:
        if isinstance(choice, list):
            prior, spacecraft = self._from_ephemeris(object_id, choice, span), None
            # A later ephemeris supersedes the plan of an earlier one, even if it has none.
            latest, _ = max(reversed(choice), key=lambda piece: piece[1].metadata.stop_time)
            with orbits.blaming(latest.source, None):
                if plan := carried([segment for oem, segment in choice if oem is latest]):
                    body = Body(manoeuvres=orbits.manoeuvres(plan, self._earth))
                    prior, spacecraft = dataclasses.replace(prior, body=body), plan.spacecraft
        else:
            with orbits.blaming(choice.source, choice.line):
                prior, spacecraft = self._from_state(object_id, choice), choice.spacecraft
        settings, covariance = self.names.settings(object_id), prior.covariance
        if settings.position_sigma_m and settings.velocity_sigma_m_s:
            sigmas = np.repeat([settings.position_sigma_m, settings.velocity_sigma_m_s], 3)
            covariance = np.diag(sigmas**2)
        elif covariance is not None and not orbits.is_covariance(covariance):
            covariance = None
            self._warn(
                "COVARIANCE_NOT_POSITIVE",
                f"The covariance of {object_id} is not positive definite and is not used",
                f"Mend it, or set position_sigma_m and velocity_sigma_m_s for {object_id}",
                prior.source,
                object_id,
            )
        # The mass that comes with an ephemeris is that of its start.
        burns = () if isinstance(choice, list) else prior.body.manoeuvres
        given = spacecraft, burns, prior.epoch_tai_ns, prior.source
        body = body_of(object_id, settings, *given, self.warnings)
        return dataclasses.replace(
            prior,
            covariance=None if covariance is None else orbits.positive(covariance),
            body=dataclasses.replace(body, manoeuvres=prior.body.manoeuvres),
            centre_of_mass_offset_m=settings.centre_of_mass_offset_m,
            habits=settings.habits,
        )

    def _from_state(self, object_id: str, message: Omm | Opm) -> Prior:
        earth, elements, covariance, body = self._earth, None, None, Body()
        identity = self.identity(object_id, [marking_of(message)])
        if isinstance(message, Omm):
            elements = orbits.mean_elements(message)
            identity = marked(identity, lineage=Lineage.of(elements, message))
            tai_ns = elements.epoch_tai_ns
            state = Sgp4Trajectory(elements, earth).states(np.array([tai_ns]))[0]
        else:
            tai_ns, state = orbits.opm_state(message, earth)
            body = Body(manoeuvres=orbits.manoeuvres(message, earth))
        if (block := message.covariance) is not None:
            try:
                covariance = orbits.covariances_in_gcrf(
                    [block], message.metadata, np.array([tai_ns]), state[None], earth
                )[0]
            except OrbfuseError as error:
                self._pass_on([orbits.covariance_unused(error)], object_id, message.source)
        return Prior(
            identity=identity,
            epoch_tai_ns=tai_ns,
            state=state,
            covariance=covariance,
            elements=elements,
            body=body,
            source=message.source,
        )

    def _from_ephemeris(self, object_id: str, pieces: list[Piece], span: Span | None) -> Prior:
        """Take the epoch nearest the start of the tracking, from which an estimator sets out."""
        ephemeris = Ephemeris(tuple(self._segments(pieces)))
        wanted = span[0] if span else ephemeris.last_tai_ns
        nearest = [min(max(wanted, s.first_tai_ns), s.last_tai_ns) for s in ephemeris.segments]
        tai_ns = min(nearest, key=lambda time: abs(time - wanted))
        piece, segment = next(
            (piece, segment)
            for piece in pieces
            for segment in self._segments([piece])
            if segment.first_tai_ns <= tai_ns <= segment.last_tai_ns
        )
        if ephemeris.errors_m(tai_ns)[0] > _LEAST_PRIOR_SIGMA_M:
            # One of the states themselves is surer than a polynomial between them.
            given = segment.tai_ns.clip(segment.first_tai_ns, segment.last_tai_ns)
            tai_ns = int(given[np.abs(given - tai_ns).argmin()])
        state, covariance = ephemeris.states(tai_ns)[0], ephemeris.covariances(tai_ns)[0]
        stated_m = piece[1].metadata.notes.position_sigma_m
        # A reference that stands in for a prior brings its accuracy as a reference alone.
        if stated_m and object_id in self._ephemerides and not np.isfinite(covariance).all():
            covariance = _covariance_of(max(stated_m, _LEAST_PRIOR_SIGMA_M), state)
        covariance = covariance + _covariance_of(ephemeris.errors_m(tai_ns)[0], state)
        return Prior(
            identity=self.identity(object_id, {marking_of(oem) for oem, _ in pieces}),
            epoch_tai_ns=tai_ns,
            state=state,
            covariance=covariance if np.isfinite(covariance).all() else None,
            ephemeris=ephemeris,
            source=", ".join(sorted({oem.source for oem, _ in pieces})),
        )

    def _warn(self, reason: str, cause: str, remedy: str, source: str, object_id: str) -> None:
        self._pass_on([Problem(reason=reason, cause=cause, remedy=remedy)], object_id, source)

    def _pass_on(self, problems: Iterable[Problem], object_id: str, source: str) -> None:
        self.warnings += [
            dataclasses.replace(problem, source=source, object_id=object_id) for problem in problems
        ]


def _covariance_of(sigma_m: float, state: Floats) -> Floats:
    """Return the covariance of a state whose error on each axis swings with the orbit."""
    return np.diag(np.repeat([1.0, rate_rad_s(state[None, :3])[0] ** 2], 3)) * sigma_m**2


def _rank(choice: Omm | Opm | list[Piece], span: Span | None) -> tuple[int, int, int]:
    """Order by distance from the tracking, then the later first, then the more exact kind first.

    The seconds between time systems do not matter here.
    """
    if isinstance(choice, list):
        kind = 0
        first = min(segment.metadata.start_time for _, segment in choice)
        last = max(segment.metadata.stop_time for _, segment in choice)
    else:
        kind = 1 if isinstance(choice, Opm) else 2
        first = last = choice.state.epoch if isinstance(choice, Opm) else choice.elements.epoch
    first_ns, last_ns = ((e.mjd - ORIGIN_MJD) * DAY_NS + e.ns for e in (first, last))
    middle = None if span is None else sum(span) // 2
    distance = 0 if middle is None else max(first_ns - middle, middle - last_ns, 0)
    return distance, -last_ns, kind

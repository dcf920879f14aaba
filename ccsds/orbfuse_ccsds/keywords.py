"""The keyword table of a block, drawn from the annotations of its class."""

import math
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, fields
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, TypeVar, get_args, get_origin

Found = TypeVar("Found")


@dataclass(frozen=True, slots=True)
class Key:
    """How a field appears in a message.

    Attributes:
        names: The keyword; or several, parted by blanks, for a field that is a tuple of numbers.
            A mapping from participant to value has the keyword followed by ``_1`` to ``_5``.
        unit: The standard's unit; or one for each keyword, parted by blanks.
        within: The bounds that the standard sets, both allowed.
        firm: A value out of bounds has no meaning and is refused; otherwise it only warns.
        choices: The values that the standard allows, parted by ``|``.
        upper: The value is a name whose letter case means nothing.
        since: The first version of the message that has the keyword.
        blank: Real producers leave this compulsory keyword empty, and the data is still usable.
    """

    names: str
    unit: str = ""
    within: tuple[float, float] = (-math.inf, math.inf)
    firm: bool = False
    choices: str = ""
    upper: bool = False
    since: str = "1.0"
    blank: bool = False


@dataclass(frozen=True, slots=True)
class Child:
    """A nested block and its XML element."""

    tag: str


NOT_NEGATIVE = (0.0, math.inf)
POSITIVE = (math.ulp(0.0), math.inf)
PERCENT = (0.0, 100.0)
ANGLE = (-360.0, math.nextafter(360.0, 0.0))
PARTICIPANTS = range(1, 6)


@dataclass(frozen=True, slots=True)
class Keyword:
    """One row of a table.

    Attributes:
        kind: ``str``, ``int``, ``float``, ``Epoch``, or ``tuple`` for a signal path.
        index: The place in a tuple of numbers, or the participant; else ``None``.
    """

    name: str
    attribute: str
    kind: type
    unit: str
    key: Key
    required: bool
    position: int
    index: int | None = None
    by_participant: bool = False


@dataclass(frozen=True, slots=True)
class Nested:
    """One block in the data of a message."""

    tag: str
    attribute: str
    kind: type
    required: bool
    repeats: bool


def once_per_class(function: Callable[[type], Found]) -> Callable[[type], Found]:
    """Cache a function of a class, keeping its signature for the type checker."""
    return cache(function)


def _annotated(block: type, marker: type) -> list[tuple[str, Any, Any, bool]]:
    found = []
    for field in fields(block):
        if get_origin(field.type) is Annotated:
            hint, note = get_args(field.type)
            if isinstance(hint, UnionType):
                (hint,) = (part for part in get_args(hint) if part is not NoneType)
            required = field.default is MISSING and field.default_factory is MISSING
            if isinstance(note, marker):
                found.append((field.name, hint, note, required))
    return found


@once_per_class
def keywords_of(block: type) -> Mapping[str, Keyword]:
    """Return a block's keywords by name, in the order of the standard."""
    table: dict[str, Keyword] = {}
    for attribute, hint, key, required in _annotated(block, Key):
        names = key.names.split()
        by_participant = get_origin(hint) is Mapping
        indices: list[int | None] = [None]
        if by_participant:
            names = [f"{key.names}_{index}" for index in PARTICIPANTS]
            kind, indices, required = get_args(hint)[1], list(PARTICIPANTS), False
        elif len(names) > 1:
            kind, indices = float, list(range(len(names)))
        else:
            kind = get_origin(hint) or hint
        units = key.unit.split() if " " in key.unit else [key.unit] * len(names)
        for name, unit, index in zip(names, units, indices, strict=True):
            table[name] = Keyword(
                name, attribute, kind, unit, key, required, len(table), index, by_participant
            )
    return table


@once_per_class
def blocks_of(message: type) -> tuple[Nested, ...]:
    """Return the blocks in the data of an OPM, OMM or RDM, in the order of the standard."""
    blocks = []
    for attribute, hint, child, required in _annotated(message, Child):
        repeats = get_origin(hint) is tuple
        kind = get_args(hint)[0] if repeats else hint
        blocks.append(Nested(child.tag, attribute, kind, required, repeats))
    return tuple(blocks)

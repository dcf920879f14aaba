"""Single values: numbers with their units, epochs, names and signal paths."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

from orbfuse_ccsds.epochs import Epoch
from orbfuse_ccsds.keywords import Keyword
from orbfuse_ccsds.log import Log, quoted

_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_PLAIN = re.compile(r"[\d.eE+-]*", re.ASCII)
_INTEGER = re.compile(r"([+-]?\d{1,18})(\.0*)?", re.ASCII)
# After a colon, only milli-, micro- or nanoseconds in full are surely a decimal fraction.
_ODD_FRACTION = re.compile(r"(T\d\d:\d\d:\d\d)(?:,(?=\d)|:(?=(?:\d{3}){1,3}Z?$))", re.ASCII)
_PATH = re.compile(r"[1-5](?:,[1-5])+")
_OTHER_UNITS = {
    "km": {"m": 1e-3},
    "m": {"km": 1e3},
    "km/s": {"m/s": 1e-3},
    "km/s**2": {"m/s**2": 1e-3},
    "km**2": {"m**2": 1e-6},
    "km**2/s": {"m**2/s": 1e-6},
    "km**2/s**2": {"m**2/s**2": 1e-6},
    "km**3/s**2": {"m**3/s**2": 1e-9},
    "deg": {"rad": 180 / math.pi},
    "s": {"min": 60.0, "h": 3600.0},
}

Value = str | int | float | Epoch | tuple[int, ...]


def parse_number(text: str, name: str, line: int | None, log: Log) -> float:
    """Return a finite number, or refuse."""
    plain = text
    if not _NUMBER.fullmatch(plain):
        plain = text.replace("\u2212", "-").replace("D", "e").replace("d", "e")
    if not _NUMBER.fullmatch(plain) or not math.isfinite(value := float(plain)):
        comma = _NUMBER.fullmatch(text.replace(",", "."))
        raise log.refusal(
            "NOT_A_NUMBER",
            f"{name} is {quoted(text)}, which is not a finite number",
            "Write a decimal point, and no comma" if comma else "Write a number such as -1.25e3",
            line,
        )
    if plain != text:
        cause = "a number has a D for its exponent or a typographic minus"
        log.warn("NUMBER_FORM", cause, "Write it like -1.25e3", line)
    return value


def parse_numbers(words: Sequence[str], line: int | None, log: Log) -> list[float]:
    """Return finite numbers, or refuse."""
    with suppress(ValueError):
        values = list(map(float, words))
        if math.isfinite(sum(values)) and _PLAIN.fullmatch("".join(words)):
            return values
    return [parse_number(word, "a value", line, log) for word in words]


def parse_epoch(text: str, name: str, line: int | None, log: Log) -> Epoch:
    """Return an epoch, or refuse."""
    plain = text.replace(" ", "T", 1)
    pointed = _ODD_FRACTION.sub(r"\1.", plain)
    try:
        epoch = Epoch.parse(pointed)
    except ValueError as error:
        cause = f"{name} is {quoted(text)}, which is not an epoch: {error}"
        raise log.refusal(
            "NOT_AN_EPOCH", cause, "Write it like 2025-03-04T08:00:00.000", line
        ) from None
    if plain != text:
        log.warn("EPOCH_FORM", "a blank parts date and time", "Write a T between them", line)
    if pointed != plain:
        cause = "a colon or a comma parts the seconds from their fraction"
        log.warn("EPOCH_FORM", cause, "Write a decimal point", line)
    return epoch


def unit_factor(given: str, standard: str, name: str, line: int | None, log: Log) -> float:
    """Return what turns a value in the given unit into the standard's, or refuse."""
    unit = given.replace(" ", "").replace("^", "**").lower()
    if unit in ("", "n/a", standard.lower()):
        return 1.0
    factor = _OTHER_UNITS.get(standard, {}).get(unit)
    remedy = f"Give it in {standard}" if standard else "Remove the unit"
    if factor is None:
        raise log.refusal("UNIT_WRONG", f"{name} cannot be in {quoted(given)}", remedy, line)
    log.warn("UNIT_CONVERTED", f"{name} is in {given} and was converted", remedy, line)
    return factor


def parse_value(keyword: Keyword, text: str, unit: str, line: int | None, log: Log) -> Value:
    """Return the value of a keyword from its text, which is not empty."""
    if keyword.kind is str:
        return _parse_name(keyword, text, line, log)
    if keyword.kind is Epoch:
        return parse_epoch(text, keyword.name, line, log)
    if keyword.kind is tuple:
        return _parse_path(keyword.name, text, line, log)
    # Brackets hold a unit only after a number: a name may contain them.
    if text.endswith("]") and "[" in text:
        text, _, unit = text[:-1].partition("[")
        text = text.strip()
    value: float
    if keyword.kind is int:
        value = _parse_integer(keyword.name, text, line, log)
    else:
        value = parse_number(text, keyword.name, line, log)
    if unit and not (keyword.name.endswith(("RANGE_MODULUS", "CORRECTION_RANGE"))):
        factor = unit_factor(unit, keyword.unit, keyword.name, line, log)
        value = value if factor == 1 else parse_number(repr(value * factor), "it", line, log)
    elif unit:
        cause = f"{keyword.name} is in RANGE_UNITS and cannot have a unit of its own"
        raise log.refusal("UNIT_WRONG", cause, "Remove the unit", line)
    low, high = keyword.key.within
    if not low <= value <= high:
        cause = f"{keyword.name} is {text}, but must be {bounds_text(low, high)}"
        if keyword.key.firm:
            raise log.refusal("OUT_OF_RANGE", cause, "Correct the value", line)
        log.warn("OUT_OF_RANGE", cause, "Correct the value", line)
    return value


def bounds_text(low: float, high: float) -> str:
    """Return bounds in words, to follow "must be"."""
    if high == math.inf:
        return "above zero" if low > 0 else f"at least {low:g}"
    if low == -math.inf:
        return f"at most {high:g}"
    return f"from {low:.9g} to {'' if high == round(high, 6) else 'below '}{high:.9g}"


def _parse_integer(name: str, text: str, line: int | None, log: Log) -> int:
    match = _INTEGER.fullmatch(text)
    if match is None:
        cause = f"{name} is {quoted(text)}, which is not an integer"
        raise log.refusal("NOT_AN_INTEGER", cause, "Write a whole number in digits", line)
    if match[2]:
        log.warn("NUMBER_FORM", f"{name} has a decimal point", f"Write {match[1]}", line)
    return int(match[1])


def _parse_name(keyword: Keyword, text: str, line: int | None, log: Log) -> str:
    if not keyword.key.choices:
        return text.upper() if keyword.key.upper else text
    choices = keyword.key.choices.split("|")
    if text in choices:
        return text
    for choice in choices:
        if choice.upper().replace("_", " ") == " ".join(text.upper().replace("_", " ").split()):
            return choice
    cause = f"{keyword.name} cannot be {quoted(text)}"
    raise log.refusal("VALUE_UNKNOWN", cause, f"Write one of {', '.join(choices)}", line)


def _parse_path(name: str, text: str, line: int | None, log: Log) -> tuple[int, ...]:
    plain = text.replace(" ", "")
    if not _PATH.fullmatch(plain):
        raise log.refusal(
            "PATH_INVALID",
            f"{name} is {quoted(text)}, which is not a signal path",
            "List two or more participants from 1 to 5, transmitter first, like 1,2,1",
            line,
        )
    if plain != text:
        log.warn("PATH_FORM", f"{name} has blanks in it", f"Write {plain}", line)
    return tuple(map(int, plain.split(",")))

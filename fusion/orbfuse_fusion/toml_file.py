"""TOML as people save it, checked against a `Section`."""

import difflib
import re
import tomllib
import typing
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from orbfuse_ccsds.errors import MessageError
from orbfuse_ccsds.text import decode

Model = TypeVar("Model", bound=BaseModel)

_PLAIN_QUOTES = str.maketrans("“”„‘’", '"""\'\'')
_BOOLEAN = re.compile(r"^([^#=]+=\s*)(true|false)\b", re.IGNORECASE)
_HINTS = (
    (r"=\s*[-+]?\d+,\d", "Write numbers with a decimal point and no thousands separator"),
    (r'"[^"]*\\', "Write a path with forward slashes, or between single quotes"),
    (r"=\s*[-+]?\.\d", "Write a zero before the decimal point"),
    (r"=\s*[-+]?[\d.]+\s*[A-Za-z]", "Leave the unit out: it is in the setting's name"),
    (r"=\s*\[?\s*[A-Za-z]", 'Put text between quotes, as in name = "text"'),
    (r"^\s*[^=\[#]*$", "Write name = value, or start the line with # if it is a remark"),
)


def parse_toml(data: bytes, source: str, model: type[Model]) -> Model:
    """Return a file's values, or refuse it with the line, the cause and the nearest right name."""
    lines = [_mended(line) for line in decode(data, source)[0].split("\n")]
    try:
        table = tomllib.loads("\n".join(lines))
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(error, lines, source) from None
    except (RecursionError, ValueError):
        cause = "A value is nested too deeply or has too many digits"
        raise MessageError("SETTINGS_SYNTAX", cause, "Shorten it", source) from None
    return checked_table(table, source, model, lines)


def checked_table(
    table: dict[str, Any], source: str, model: type[Model], lines: list[str] | None = None
) -> Model:
    """Return what TOML gave as a model, or refuse it. With the file's lines, the line is named."""
    values, lines = _with_names_of(table, model), lines or []
    try:
        return model.model_validate(values)
    except ValidationError as error:
        # A misspelt name also makes the right one go missing: the spelling is the cause.
        first = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise _value_error(_plainly(first, error.errors(), values), model, lines, source) from None


def nearest(name: str, names: Sequence[str]) -> str | None:
    """Return the name that was probably meant, if any is close."""
    by_case = {known.casefold(): known for known in names}
    close = difflib.get_close_matches(name.casefold(), by_case, n=1, cutoff=0.7)
    if close:
        return by_case[close[0]]
    longer = [known for known in by_case if name and known.startswith(name.casefold())]
    return by_case[longer[0]] if len(longer) == 1 else None


def _mended(line: str) -> str:
    """Undo what a word processor or another language's habits do to a line."""
    if '"' not in line and "'" not in line:
        line = line.translate(_PLAIN_QUOTES)
    return _BOOLEAN.sub(lambda match: match[1] + match[2].lower(), line)


def _types(annotation: Any) -> Iterator[Any]:
    """Yield the types that an annotation holds, through unions, lists and dictionaries."""
    if typing.get_origin(annotation) is None:
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _types(argument)


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    return (t for t in _types(annotation) if isinstance(t, type) and issubclass(t, BaseModel))


def _with_names_of(value: Any, annotation: Any) -> Any:
    """Respell the keys that differ from a field's name only in letter case or hyphens."""
    models = list(_models(annotation))
    if isinstance(value, bool) and not any(kind in (bool, Any) for kind in _types(annotation)):
        return str(value).lower()  # Or else it would pass for the number 0 or 1.
    if isinstance(value, list):
        return [_with_names_of(item, annotation) for item in value]
    if not isinstance(value, dict) or len(models) != 1:
        return value
    if typing.get_origin(annotation) in (dict, Mapping):
        return {name: _with_names_of(item, models[0]) for name, item in value.items()}
    fields, respelt = models[0].model_fields, {}
    for written, item in value.items():
        name = _plain(written)
        if name not in fields or name in value or name in respelt:
            name = written
        respelt[name] = _with_names_of(item, fields[name].annotation) if name in fields else item
    return respelt


def _plain(name: str) -> str:
    return name.strip().strip("\"'").lower().replace("-", "_")


def _syntax_error(error: tomllib.TOMLDecodeError, lines: list[str], source: str) -> MessageError:
    what, _, place = str(error).partition(" (at ")
    found = re.match(r"line (\d+)", place)
    number = int(found[1]) if found else len(lines)
    line = lines[number - 1].strip()
    remedy = next(
        (hint for pattern, hint in _HINTS if re.search(pattern, line)),
        "Write each setting once, as name = value under its [table]",
    )
    cause = f"{line[:80]!r} is not TOML: {what[0].lower()}{what[1:]}"
    return MessageError("SETTINGS_SYNTAX", cause, remedy, source, number)


def _plainly(fault: ErrorDetails, faults: Sequence[ErrorDetails], values: Any) -> ErrorDetails:
    """Return a fault at its key alone. A setting of several types has one fault for each."""
    depth = 0
    while depth < len(fault["loc"]) and isinstance(values, dict | list):
        key, depth = fault["loc"][depth], depth + 1
        if key not in (values if isinstance(values, dict) else range(len(values))):
            return fault
        values = values[key]  # type: ignore[index]
    place = fault["loc"][:depth]
    if place == fault["loc"]:
        return fault
    rules = dict.fromkeys(
        other["msg"].partition(", input")[0] for other in faults if other["loc"][:depth] == place
    )
    either = ", or ".join(rules).replace(", or Input should ", ", or ")
    return {**fault, "loc": place, "msg": either}


def _value_error(
    fault: ErrorDetails, model: type[BaseModel], lines: list[str], source: str
) -> MessageError:
    path = [part for part in fault["loc"] if isinstance(part, str)]
    name, line = ".".join(path), _line_of(fault["loc"], lines)
    if fault["type"] == "extra_forbidden":
        cause = f"There is no setting {name}"
        return MessageError("SETTING_UNKNOWN", cause, _suggestion(path, model), source, line)
    if fault["type"] == "missing":
        return MessageError("SETTING_MISSING", f"{name} is missing", "Add it", source, line)
    rule = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    given = "" if isinstance(fault["input"], dict) else f" = {str(fault['input'])[:80]}"
    cause = f"{name or 'The file'}{given} is refused: {rule}"
    remedy = "Correct it, or leave it out to use the default"
    return MessageError("SETTING_INVALID", cause, remedy, source, line)


def _suggestion(path: list[str], root: type[BaseModel]) -> str:
    model = root
    for part in path[:-1]:
        if part in model.model_fields:
            model = next(_models(model.model_fields[part].annotation), model)
    for table, field in root.model_fields.items():
        if any(path[-1] in inner.model_fields for inner in _models(field.annotation)):
            keyed = typing.get_origin(field.annotation) in (dict, Mapping)
            return f"Move it under [{table}{'.ID' if keyed else ''}]"
    names = list(model.model_fields)
    close = nearest(path[-1], names)
    return f"Write {close}, if that is meant" if close else f"Use one of {', '.join(names)}"


def _line_of(location: Sequence[int | str], lines: list[str]) -> int | None:
    """Return the line that names most of a key's path."""
    wanted = [_plain(str(part)) for part in location]
    table: list[str] = []
    repeats: dict[str, int] = {}
    best, best_line = 0, None
    for number, line in enumerate(lines, 1):
        if heading := re.match(r"\s*(\[+)([^\]=]+)\]", line):
            path = table = [_plain(part) for part in heading[2].split(".")]
            if heading[1] == "[[":
                repeats[heading[2]] = repeats.get(heading[2], -1) + 1
                table.append(str(repeats[heading[2]]))
        elif key := re.match(r"([^#=]+)=", line):
            path = table + [_plain(part) for part in key[1].split(".")]
        else:
            continue
        depth = min(len(path), len(wanted))
        if path[:depth] == wanted[:depth] and depth > best:
            best, best_line = depth, number
    return best_line

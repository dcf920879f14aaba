"""Checks of a public function's arguments, by their annotations."""

import functools
import inspect
import numbers
import os
import typing
from collections.abc import Callable
from concurrent.futures import Executor
from types import NoneType, UnionType
from typing import Any, Literal, ParamSpec, TypeVar

import numpy as np

from orbfuse._times import Time, Times, utc_column, utc_text, utc_texts
from orbfuse._values import Data, parts_of
from orbfuse_ccsds import Epochs, OrbfuseError
from orbfuse_ccsds.epochs import DAY_NS

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def checked(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Refuse an argument of the wrong kind by its name, and turn `Data` into a list of parts."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*values: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        bound = signature.bind(*values, **named)
        for name, value in bound.arguments.items():
            parameter = signature.parameters[name]
            if value is not parameter.default:
                bound.arguments[name] = _checked(name, value, parameter.annotation)
        return function(*bound.args, **bound.kwargs)

    return call


def tai_ns_of(time: Time) -> int:
    """Return one time as the numerical code takes it."""
    from orbfuse_fusion.earth.time import parse_utc

    return parse_utc(utc_text(time))


def all_tai_ns(times: Times) -> Any:
    """Return times as the numerical code takes them, shape (n,)."""
    from orbfuse_fusion.earth.time import parse_utc, to_tai_ns

    if (epochs := utc_column(times)) is None:
        texts = utc_texts(times)
        try:
            epochs = Epochs.of(texts)
        except ValueError:
            epochs = None
        # The slower reader takes more forms, and knows which days have a leap second.
        if epochs is None or (epochs.ns >= DAY_NS).any():
            return np.array([parse_utc(text) for text in texts], dtype=np.int64)
    return to_tai_ns(epochs.mjd, epochs.ns, "UTC")


def _checked(name: str, value: Any, annotation: Any) -> Any:
    if annotation == Data:
        return parts_of(value, name) or None
    is_union = typing.get_origin(annotation) in (typing.Union, UnionType)
    kinds = typing.get_args(annotation) if is_union else (annotation,)
    if value is None and NoneType in kinds:
        return None
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    origins = [typing.get_origin(kind) for kind in kinds]
    if os.PathLike in origins:
        wanted, fits = "a path", isinstance(value, str | os.PathLike)
    elif str in kinds:
        # A catalogue number is a name, and None has always passed for no name.
        value = str(value) if is_integer else "" if value is None else value
        wanted, fits = "text", isinstance(value, str)
    elif float in kinds:
        wanted, fits = "a number", isinstance(value, numbers.Real)
    elif int in kinds:
        wanted, fits = "a whole number", is_integer
    elif Literal in origins:
        choices = typing.get_args(kinds[origins.index(Literal)])
        if isinstance(value, str) and value not in choices:
            remedy = f"Use one of {', '.join(choices)}"
            raise OrbfuseError(f"{name.upper()}_UNKNOWN", f"There is no {name} {value!r}", remedy)
        wanted, fits = f"one of {', '.join(choices)}", isinstance(value, str)
    elif Executor in kinds:
        wanted, fits = "an executor", hasattr(value, "submit")
    elif Callable in origins:
        wanted, fits = "a function", callable(value)
    else:
        return value
    if not fits:
        cause = f"{name} cannot be {' '.join(repr(value).split())[:60]}"
        raise OrbfuseError("ARGUMENT_INVALID", cause, f"Give {wanted}")
    return value

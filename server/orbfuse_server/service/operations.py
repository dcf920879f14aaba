"""Every operation of the service, by name."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from orbfuse_server.service.access import OPERATIONS, Call

_MODULES = (
    "admin",
    "arcs",
    "decisions",
    "jobs",
    "links",
    "measurements",
    "messages",
    "mirror",
    "objects",
    "orbits",
    "sensor_reports",
    "sensors",
    "tasking",
)


def operation_named(name: str) -> Callable[[Call, Any], Any]:
    """Return an operation with its guard. A function that names no roles is not found."""
    for module in _MODULES:
        import_module(f"{__package__}.{module}")
    return OPERATIONS[name]

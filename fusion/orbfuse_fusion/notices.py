"""How a program learns that it must wait for the compiler. Importing this costs nothing."""

from collections.abc import Callable

_listeners: list[Callable[[], None]] = []


def on_compiling(listener: Callable[[], None]) -> None:
    """Call a function once, when a kernel is first found missing from the cache."""
    _listeners.append(listener)


def announce_compiling() -> None:
    """Tell those who are still waiting to hear it."""
    while _listeners:
        _listeners.pop()()

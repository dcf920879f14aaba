"""Which servers use a shared store. Each keeps a counter of until when it is taken to be there."""

from sqlalchemy import Connection, delete, func, select

from orbfuse_server.store.database import clock_us, set_counter
from orbfuse_server.store.queue import LEASE_US
from orbfuse_server.store.schema import counters

_PREFIX = "server/"
IS_PRESENCE = counters.c.name.startswith(_PREFIX)


def attend(connection: Connection, name: str) -> None:
    """Say that a server is there, for as long as a lease lasts."""
    set_counter(connection, _PREFIX + name, clock_us(connection) + LEASE_US)


def leave(connection: Connection, name: str) -> None:
    """Forget a server, and any that went without a word."""
    gone = (counters.c.name == _PREFIX + name) | (counters.c.value < clock_us(connection))
    connection.execute(delete(counters).where(IS_PRESENCE, gone))


def others(connection: Connection, name: str = "") -> int:
    """Count the servers that are there, but for one."""
    there = IS_PRESENCE & (counters.c.value >= clock_us(connection))
    count = select(func.count()).where(there, counters.c.name != _PREFIX + name)
    return connection.scalar(count) or 0

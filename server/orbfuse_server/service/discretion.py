"""Everyone sees every orbit, but not what its warnings say of a sensor that is hidden from them."""

import re
from collections.abc import Mapping
from typing import Any

from sqlalchemy import Connection, Row, select

from orbfuse_api.v1.common_pb2 import Problem
from orbfuse_server.service.access import Caller
from orbfuse_server.store.schema import sensors

_WITHHELD = "This concerns a sensor that is not shared"


class Discretion:
    """Withholds each text that has, as a word, the id of a sensor that a caller may not see."""

    def __init__(self, connection: Connection, caller: Caller) -> None:
        hidden = select(sensors.c.id).where(~caller.visible_sensors()).order_by(sensors.c.id)
        ids = [] if caller.is_administrator else connection.scalars(hidden).all()
        self._hidden = (
            re.compile(rf"(?<!\w)({'|'.join(map(re.escape, ids))})(?!\w)") if ids else None
        )

    def problem(self, stored: Mapping[str, Any] | None) -> Problem | None:
        """Return a stored problem for a response. One that is withheld keeps only its reason."""
        if stored is None:
            return None
        if self._betrays(f"{stored['cause']} {stored['remedy']}"):
            return Problem(reason=stored["reason"], cause=_WITHHELD)
        return Problem(**stored)

    def summary(self, orbit: Row[Any]) -> dict[str, Any]:
        """Return an orbit's summary. That of a prior quotes the problem for which it stands in."""
        summary: dict[str, Any] = orbit.summary
        if orbit.status == "prior" and self._betrays(summary.get("reason", "")):
            return summary | {"reason": f"Its tracks could not be used. {_WITHHELD}."}
        return summary

    def _betrays(self, text: str) -> bool:
        return bool(self._hidden and self._hidden.search(text))

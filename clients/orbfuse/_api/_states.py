"""What `Orbit.at` returns."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from orbfuse._api._display import Columns, html_table, text_table
from orbfuse._times import as_datetime64
from orbfuse_ccsds import Problem
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.elements import rtn_axes
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.exchange.epochs import utc_epochs

RTN = "RTN"
# So many states and their rotations stay in the processor's cache.
_AT_ONCE = 8192


class States:
    """An object's states at n times, in the order that they were asked for.

    Attributes:
        frame: The frame of the positions, the velocities and the covariances.
        position_m: Shape (n, 3).
        velocity_m_s: Shape (n, 3).
        warnings: What is in doubt at these times, such as an old TLE.
    """

    def __init__(
        self,
        tai_ns: Ints,
        states: Floats,
        frames: tuple[str, str],
        earth: Earth,
        covariances: Callable[[Ints], Floats] | None,
        warnings: tuple[Problem, ...],
    ) -> None:
        """Take states in the first of two frames to the second. The covariances are in GCRF."""
        self._tai_ns, self._earth, self._covariances = tai_ns, earth, covariances
        self.frame, self.warnings = frames[1], warnings
        self._gcrf = None
        if self.frame == RTN:
            self._gcrf = _turned(tai_ns, states, frames[0], "GCRF", earth)
            states = (self._gcrf.reshape(-1, 2, 3) @ rtn_axes(self._gcrf).mT).reshape(-1, 6)
        else:
            states = _turned(tai_ns, states, *frames, earth)
        self.position_m, self.velocity_m_s = states[:, :3], states[:, 3:]

    @cached_property
    def time_utc(self) -> Any:
        """The times as ``datetime64[ns]``, shape (n,)."""
        return as_datetime64(utc_epochs(self._tai_ns))

    @cached_property
    def covariance(self) -> Floats | None:
        """Shape (n, 6, 6), in m and m/s: NaN where it is not known, ``None`` if it never is."""
        if self._covariances is None:
            return None
        covariances = np.empty((len(self), 6, 6))
        for rows in in_time_order(self._tai_ns):
            if self._gcrf is None:
                turn = self._earth.from_gcrf_matrix(self.frame, self._tai_ns[rows])
            else:
                turn = np.asarray(np.kron(np.eye(2), rtn_axes(self._gcrf[rows])), np.float64)
            turned = turn @ self._covariances(self._tai_ns[rows]) @ turn.mT
            covariances[rows] = (turned + turned.mT) / 2
        return covariances

    def __len__(self) -> int:
        return len(self._tai_ns)

    def __repr__(self) -> str:
        notes = (f"warning: {warning}" for warning in self.warnings)
        return "\n".join([text_table(f"States in {self.frame}", self._columns()), *notes])

    def _repr_html_(self) -> str:
        return html_table(f"States in {self.frame}", self._columns(), self.warnings)

    def _columns(self) -> Columns:
        axes = "rtn" if self.frame == RTN else "xyz"
        columns: Columns = {"time_utc": self.time_utc.astype("datetime64[ms]")}
        columns |= {f"{n}_m": x.round(1) for n, x in zip(axes, self.position_m.T, strict=True)}
        rates = zip(axes, self.velocity_m_s.T, strict=True)
        return columns | {f"v{n}_m_s": x.round(3) for n, x in rates}


def in_time_order(tai_ns: Ints) -> Iterator[slice | Ints]:
    """Yield the rows of some times in batches, each of which covers a short span."""
    order = None if (np.diff(tai_ns) >= 0).all() else np.argsort(tai_ns)
    for start in range(0, len(tai_ns), _AT_ONCE):
        rows = slice(start, start + _AT_ONCE)
        yield rows if order is None else order[rows]


def _turned(tai_ns: Ints, states: Floats, source: str, target: str, earth: Earth) -> Floats:
    """Return states in another frame: r' = R r and v' = R v + Ṙ r, to GCRF and from it."""
    if source == target:
        return states
    turned = np.empty_like(states)
    for rows in in_time_order(tai_ns):
        position, velocity = states[rows, :3], states[rows, 3:]
        for frame, product in ((source, "nij,nj->ni"), (target, "nji,nj->ni")):
            if frame != "GCRF":
                rotation, rate = earth.frames.rotation_and_rate(frame, tai_ns[rows])
                velocity = np.einsum(product, rotation, velocity)
                velocity += np.einsum(product, rate, position)
                position = np.einsum(product, rotation, position)
        turned[rows, :3], turned[rows, 3:] = position, velocity
    return turned

"""What every kind of orbit can do."""

from typing import Protocol

from orbfuse_fusion.arrays import Floats, Ints


class Trajectory(Protocol):
    """An object's motion, however it is described."""

    def states(self, tai_ns: Ints) -> Floats:
        """Return GCRF positions and velocities, shape (n, 6), or raise ``PropagationError``."""
        ...

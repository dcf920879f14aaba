"""The linear model that the filter leaves behind for the smoother."""

from typing import NamedTuple, Self

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.estimation.uskf.kernels import BLOCK, LOCAL


class Tape(NamedTuple):
    """What each of n steps did to the state, counted from an origin that follows each object.

    A step may move one object, y ← transition (y - shift) + noise, then let three biases wander,
    and then measure.

    Attributes:
        places: The step's position, velocity and three biases in the state, shape (n, 9).
        moved: Whether its object moved, shape (n,).
        shift: Shape (n, 8).
        transition: Shape (n, 8, 8).
        noise_root: The Cholesky factor of the process noise, shape (n, 8, 8).
        origin: The object's origin after the step, shape (n, 8).
        wander: The sigma that each bias gained, shape (n, 3).
        size: The number of components that were measured and used, shape (n,).
        model: As `kernels.correct` writes it, shape (n, 3, 11).
        considered: The places of the considered states, shape (c,).
        withheld: As `kernels.correct` writes it, shape (n, 3, c).
    """

    places: Ints
    moved: Bools
    shift: Floats
    transition: Floats
    noise_root: Floats
    origin: Floats
    wander: Floats
    size: Ints
    model: Floats
    considered: Ints
    withheld: Floats

    @classmethod
    def blank(cls, places: Ints, considered: Ints) -> Self:
        """Return a tape on which nothing has happened yet."""
        steps = len(places)
        return cls(
            places=places,
            moved=np.zeros(steps, dtype=np.bool_),
            shift=np.zeros((steps, BLOCK)),
            transition=np.zeros((steps, BLOCK, BLOCK)),
            noise_root=np.zeros((steps, BLOCK, BLOCK)),
            origin=np.zeros((steps, BLOCK)),
            wander=np.zeros((steps, 3)),
            size=np.zeros(steps, dtype=np.int64),
            model=np.zeros((steps, 3, LOCAL + 2)),
            considered=considered,
            withheld=np.zeros((steps, 3, len(considered))),
        )

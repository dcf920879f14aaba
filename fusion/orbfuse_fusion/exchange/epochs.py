"""Between a message's calendar epochs and the times of the numerical code."""

from numpy.typing import ArrayLike

from orbfuse_ccsds import Epoch, Epochs
from orbfuse_fusion.arrays import Ints
from orbfuse_fusion.earth.time import from_tai_ns, to_tai_ns


def times_of(epochs: Epochs, time_system: str) -> Ints:
    """Return a column of epochs as TAI nanoseconds."""
    return to_tai_ns(epochs.mjd, epochs.ns, time_system)


def time_of(epoch: Epoch, time_system: str) -> int:
    """Return an epoch as TAI nanoseconds."""
    return int(to_tai_ns(epoch.mjd, epoch.ns, time_system))


def utc_epochs(tai_ns: ArrayLike) -> Epochs:
    """Return times, shape (n,), as UTC epochs."""
    return Epochs(*from_tai_ns(tai_ns, "UTC"))


def utc_epoch(tai_ns: int) -> Epoch:
    """Return a time as a UTC epoch."""
    return utc_epochs([tai_ns])[0]

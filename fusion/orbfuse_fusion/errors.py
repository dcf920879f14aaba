"""The refusals of the numerical code."""

from orbfuse_ccsds.errors import OrbfuseError


class PropagationError(OrbfuseError):
    """An orbit cannot be carried to a time: it decays, or its ephemeris ends."""


class EstimationError(OrbfuseError):
    """A fit cannot give an answer from the data at hand."""

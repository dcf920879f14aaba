"""The ``[batch]`` table of the settings file."""

from typing import Literal

from pydantic import Field

from orbfuse_fusion.section import Section


class BatchSettings(Section):
    """How ``fuse --method batch`` fits an orbit.

    Attributes:
        max_iterations: The most propagations that one stage of a fit may take.
        rejection_sigmas: A residual beyond this many times its sensor's scatter is left out.
        drag_interval_h: Drag may take another value after each such span.
        empirical_acceleration: The axes of a constant acceleration to estimate, if any.
        empirical_sigma_m_s2: The prior sigma of each of its components.
        process_noise_scale: Multiplies the least sigma of the accelerations that no model holds.
    """

    max_iterations: int = Field(default=30, ge=1)
    rejection_sigmas: float = Field(default=4.0, ge=2.0)
    drag_interval_h: float = Field(default=12.0, ge=0.5)
    empirical_acceleration: Literal["none", "rtn", "inertial"] = "none"
    empirical_sigma_m_s2: float = Field(default=1e-5, gt=0.0)
    process_noise_scale: float = Field(default=1.0, ge=1e-3, le=1e6)

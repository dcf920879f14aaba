"""The ``[forces]`` table of a settings file."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from orbfuse_fusion.section import Section

MAX_GRAVITY_DEGREE = 180
FILE_SETTINGS = ("gravity_file", "earth_orientation_file", "ionosphere_file", "ocean_loading_file")


class ForceSettings(Section):
    """Which forces act. A value that is left unset is chosen to suit each orbit."""

    gravity_degree: int | None = Field(default=None, ge=0, le=MAX_GRAVITY_DEGREE)
    gravity_file: Path | None = None
    earth_orientation_file: Path | None = None
    ionosphere_file: Path | None = None
    ocean_loading_file: Path | None = None
    sun: bool = True
    moon: bool = True
    radiation_pressure: bool = True
    earth_radiation: bool | None = None
    drag: bool | None = None
    atmosphere: Literal["nrlmsis-2.1", "nrlmsise-00"] = "nrlmsis-2.1"
    tides: bool = True
    ocean_tides: bool = True
    relativity: bool = True
    tolerance_m: float = Field(default=0.01, ge=1e-4, le=100.0)

    @property
    def has_earth_radiation(self) -> bool:
        """Whether albedo and infrared act. Unless it is set, they go with the tides, as small."""
        wanted = self.tides if self.earth_radiation is None else self.earth_radiation
        return wanted and self.radiation_pressure

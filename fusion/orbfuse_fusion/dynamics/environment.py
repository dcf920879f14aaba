"""Everything that the numerical code needs to know about the world."""

from dataclasses import dataclass, field
from pathlib import Path

from orbfuse_ccsds.errors import OrbfuseError
from orbfuse_fusion.dynamics.gravity_field import GravityField, packaged_field, parse_icgem
from orbfuse_fusion.dynamics.settings import ForceSettings
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.folder import ORIENTATION_FILE, SPACE_WEATHER_FILE, fetched_table
from orbfuse_fusion.earth.ionex import IonosphereMaps, parse_ionex
from orbfuse_fusion.earth.loading import OceanLoading, parse_blq
from orbfuse_fusion.earth.orientation import Orientation, packaged_orientation, parse_orientation
from orbfuse_fusion.earth.space_weather import SpaceWeather, parse_space_weather


@dataclass(frozen=True, kw_only=True)
class Environment:
    """The Earth's tables, its gravity field and the choice of forces.

    ``Environment()`` has the packaged tables. Files are read by ``load_environment`` alone.
    """

    earth: Earth = field(default_factory=Earth)
    gravity: GravityField | None = None
    forces: ForceSettings = field(default_factory=ForceSettings)

    def __post_init__(self) -> None:
        if self.forces.gravity_file and self.gravity is None:
            raise ValueError("gravity_file is set but has not been read: use load_environment")

    @property
    def gravity_field(self) -> GravityField:
        """The field in use."""
        return self.gravity or packaged_field()


def load_environment(
    forces: ForceSettings | None = None, space_weather: Path | None = None, folder: Path = Path()
) -> Environment:
    """Read the files that the settings name, relative to a folder, or else the fetched tables."""
    forces = forces or ForceSettings()
    gravity = None
    if forces.gravity_file:
        path = folder / forces.gravity_file
        gravity = parse_icgem(path.read_bytes(), str(path))
    weather = SpaceWeather()
    if weather_path := space_weather or fetched_table(SPACE_WEATHER_FILE):
        weather = parse_space_weather(Path(weather_path).read_bytes(), str(weather_path))
    earth = Earth(
        orientation=_orientation(forces, folder),
        space_weather=weather,
        ionosphere=_ionosphere(folder / forces.ionosphere_file) if forces.ionosphere_file else None,
        ocean_loading=_ocean_loading(forces, folder),
    )
    environment = Environment(earth=earth, gravity=gravity, forces=forces)
    if forces.gravity_degree:
        check_degree(environment.gravity_field, forces.gravity_degree)
    return environment


def check_degree(gravity: GravityField, degree: int) -> None:
    """Refuse a degree that the field does not reach."""
    if degree > gravity.degree:
        raise OrbfuseError(
            reason="GRAVITY_DEGREE_TOO_HIGH",
            cause=f"gravity_degree is {degree}, but {gravity.name} ends at {gravity.degree}",
            remedy="Lower gravity_degree, or name a larger field with gravity_file",
        )


def _ionosphere(path: Path) -> IonosphereMaps | None:
    """Read an IONEX file, or those of a folder, which may be waiting for its first."""
    paths = [path]
    if path.is_dir():
        paths = sorted(one for one in path.iterdir() if one.is_file() and one.name[0] != ".")
    return parse_ionex([(one.read_bytes(), str(one)) for one in paths]) if paths else None


def _ocean_loading(forces: ForceSettings, folder: Path) -> OceanLoading | None:
    if forces.ocean_loading_file:
        path = folder / forces.ocean_loading_file
        return parse_blq(path.read_bytes(), str(path))
    return OceanLoading() if forces.tides and forces.ocean_tides else None


def _orientation(forces: ForceSettings, folder: Path) -> Orientation | None:
    if forces.earth_orientation_file:
        path = folder / forces.earth_orientation_file
        return parse_orientation(path.read_bytes(), str(path))
    if fetched := fetched_table(ORIENTATION_FILE):
        table = parse_orientation(fetched.read_bytes(), str(fetched))
        if table.last_measured_mjd >= packaged_orientation().last_measured_mjd:
            return table
    return None

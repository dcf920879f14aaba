"""All about each measurement that does not depend on the orbit, worked out once."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.earth.bodies import earth_velocity_m_s
from orbfuse_fusion.earth.constants import SPEED_OF_LIGHT_M_S
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.sites import east_north_up, itrf_position_m
from orbfuse_fusion.earth.tides import pole_tide_m, site_displacement_m
from orbfuse_fusion.measurements import kernels as layout
from orbfuse_fusion.measurements import media
from orbfuse_fusion.measurements.biases import known_biases
from orbfuse_fusion.measurements.ionosphere import ionosphere_columns
from orbfuse_fusion.measurements.sensors import ANGLE_BIASES, BiasKind
from orbfuse_fusion.measurements.table import Measurements, Observable, SignalPath

# Wavelengths that stand for a band, where refraction hardly depends on the exact value.
_VISIBLE_M, _RADIO_M = 550e-9, 0.1
_NANOSECONDS_A_DAY = 86_400e9
_NANOSECONDS_A_YEAR = 365.25 * _NANOSECONDS_A_DAY
# Only a range that is better than this can see a site move by centimetres.
_FINE_RANGE_SIGMA_M = 1.0


@dataclass(frozen=True, slots=True, eq=False)
class Geometry:
    """A measurement table, ready for the model.

    Attributes:
        tai_ns: When the model wants the object's state: the tag less the declared time bias.
        rows: The kernels' input, shape (n, ROW_SIZE), or wider with an ionosphere.
        biases: The sensor's declared biases, shape (n, kinds).
    """

    tai_ns: Ints
    rows: Floats
    biases: Floats

    def __len__(self) -> int:
        return len(self.tai_ns)

    def take(self, rows: Ints | Bools | slice) -> Self:
        """Return some rows."""
        return type(self)(
            self.tai_ns[rows], np.ascontiguousarray(self.rows[rows]), self.biases[rows]
        )

    def with_values(self, values: Floats) -> Self:
        """Return the rows with other measured values, shape (n, 2)."""
        rows = self.rows.copy()
        rows[:, layout.VALUE : layout.VALUE + 2] = values
        return type(self)(self.tai_ns, rows, self.biases)

    @property
    def site_m(self) -> Floats:
        """The sensor's GCRF position, shape (n, 3)."""
        return self._vectors(layout.RECEIVER + layout.POSITION)

    @property
    def transmitter_m(self) -> Floats:
        """The transmitter's GCRF position; the sensor's unless the path is bistatic."""
        return self._vectors(layout.TRANSMITTER + layout.POSITION)

    @property
    def up(self) -> Floats:
        """The sensor's zenith in GCRF, shape (n, 3)."""
        return self._vectors(layout.RECEIVER + layout.UP)

    @property
    def site_axes(self) -> Floats:
        """The sensor's east, north and up as the rows of matrices, shape (n, 3, 3)."""
        north = self._vectors(layout.NORTH)
        return np.stack([np.cross(north, self.up), north, self.up], axis=1)

    def az_el_rad(self, states: Floats) -> Floats:
        """Return the geometric azimuth and elevation of GCRF states (n, 6), shape (n, 2)."""
        east, north, up = np.matvec(self.site_axes, states[:, :3] - self.site_m).T
        azimuth = np.arctan2(east, north) % (2 * np.pi)
        return np.column_stack([azimuth, np.arctan2(up, np.hypot(east, north))])

    def moved(self, errors_m: Floats) -> Self:
        """Return the rows with errors (n, 3) to the east, north and up taken off their sites."""
        if not errors_m.any():
            return self
        rows, shift_m = self.rows.copy(), np.vecmat(errors_m, self.site_axes)
        is_own = rows[:, [layout.PATH]] != SignalPath.BISTATIC
        rows[:, layout.RECEIVER : layout.RECEIVER + 3] -= shift_m
        rows[:, layout.TRANSMITTER : layout.TRANSMITTER + 3] -= shift_m * is_own
        return type(self)(self.tai_ns, rows, self.biases)

    @property
    def line_of_sight(self) -> Floats:
        """The observed GCRF unit vector of each angle row, shape (n, 3). Refraction is left in."""
        angles = self.rows[:, layout.VALUE : layout.VALUE + 2] - self.biases[:, ANGLE_BIASES]
        longitude, latitude = angles.T
        level = np.cos(latitude)
        unit = np.column_stack(
            [level * np.cos(longitude), level * np.sin(longitude), np.sin(latitude)]
        )
        north = self._vectors(layout.NORTH)
        local = (
            unit[:, :1] * north + unit[:, 1:2] * np.cross(north, self.up) + unit[:, 2:] * self.up
        )
        is_local = self.rows[:, [layout.OBSERVABLE]] == Observable.AZEL
        sight = np.where(is_local, local, unit) + self._vectors(layout.ABERRATION)
        return np.asarray(sight / np.linalg.norm(sight, axis=1, keepdims=True))

    def _vectors(self, start: int) -> Floats:
        return self.rows[:, start : start + 3]


def prepare(
    table: Measurements, earth: Earth, centre_of_mass_offsets_m: Floats | None = None
) -> Geometry:
    """Place the sites and their atmosphere for each row.

    Args:
        centre_of_mass_offsets_m: For each of ``table.object_ids``: what to take off each leg.
    """
    biases = known_biases(table)[table.sensor]
    clock_ns = np.rint(biases[:, BiasKind.TIME] * 1e9).astype(np.int64)
    tai_ns = table.tai_ns - clock_ns
    rows = np.zeros((len(table), layout.ROW_SIZE))
    if not len(table):
        return Geometry(tai_ns, rows, biases)

    rows[:, layout.OBSERVABLE] = table.observable
    rows[:, layout.PATH] = table.path
    rows[:, layout.TAG] = table.tag
    rows[:, layout.INTERVAL_S] = table.interval_s
    rows[:, layout.KNOWN_TIME_BIAS_S] = clock_ns / 1e9
    rows[:, layout.VALUE : layout.VALUE + 2] = table.value
    if centre_of_mass_offsets_m is not None:
        offsets_m = centre_of_mass_offsets_m[table.object]
        rows[:, layout.OFFSET_M] = np.where(table.centre_of_mass_removed, 0.0, offsets_m)
    stellar = table.stellar & (table.observable == Observable.RADEC)
    if stellar.any():
        aberration = earth_velocity_m_s(tai_ns[stellar]) / SPEED_OF_LIGHT_M_S
        rows[stellar, layout.ABERRATION : layout.ABERRATION + 3] = aberration
    matrix = earth.to_gcrf_matrix("ITRF", tai_ns)
    _place_sites(rows, table, tai_ns, earth, matrix)
    ionosphere = ionosphere_columns(table, tai_ns, earth, matrix[:, :3, :3])
    return Geometry(tai_ns, np.hstack([rows, ionosphere]) if ionosphere.size else rows, biases)


def _place_sites(
    rows: Floats, table: Measurements, tai_ns: Ints, earth: Earth, matrix: Floats
) -> None:
    rotation = matrix[:, :3, :3]
    spin = (matrix[:, 3:, :3] @ rotation.mT)[:, [2, 0, 1], [1, 2, 0]]
    rows[:, layout.POLE : layout.POLE + 3] = spin / np.linalg.norm(spin, axis=1, keepdims=True)

    places = np.array([(s.latitude_rad, s.longitude_rad, s.height_m) for s in table.sensors])
    place = places[table.sensor]
    measured = (table.pressure_pa, table.temperature_k, table.humidity)
    weather = np.where(np.isfinite(measured), measured, media.standard_weather(place[:, 2]))
    north = east_north_up(places[:, 0], places[:, 1])[table.sensor, 1]
    rows[:, layout.NORTH : layout.NORTH + 3] = np.einsum("nij,nj->ni", rotation, north)
    rows[:, layout.REFRACTION_RAD] = _refraction_rad(table, weather)
    by_itu = np.array([sensor.refraction == "itu-p834" for sensor in table.sensors])
    rows[:, layout.ITU_REFRACTION] = by_itu[table.sensor] & np.isnan(table.wavelength_m)
    receivers = _site_blocks(table, table.sensor, tai_ns, earth, rotation, place, weather)
    rows[:, layout.RECEIVER : layout.TRANSMITTER] = rows[:, layout.TRANSMITTER :] = receivers

    apart = table.path == SignalPath.BISTATIC
    if apart.any():
        sites = table.transmitter[apart]
        place = places[sites]
        weather = np.array(media.standard_weather(place[:, 2]))
        rows[apart, layout.TRANSMITTER :] = _site_blocks(
            table.take(apart), sites, tai_ns[apart], earth, rotation[apart], place, weather
        )


def _site_blocks(
    table: Measurements,
    sites: Ints,
    tai_ns: Ints,
    earth: Earth,
    rotation: Floats,
    place: Floats,
    weather: Floats,
) -> Floats:
    """Return the kernels' site blocks, from geodetic places (n, 3) and their weather (3, n)."""
    latitude, longitude, height = place.T
    block = np.zeros((len(table), layout.SITE_SIZE))
    fixed_m = itrf_position_m(latitude, longitude, height) + _motion_m(table, sites, tai_ns, earth)
    position = np.einsum("nij,nj->ni", rotation, fixed_m)
    # A tide moves a site by decimetres, which only a range can see.
    ranged = table.observable == Observable.RANGE
    if ranged.any():
        position[ranged] += site_displacement_m(position[ranged], tai_ns[ranged], earth)
    block[:, layout.POSITION : layout.UP] = position
    up = east_north_up(latitude, longitude)[:, 2]
    block[:, layout.UP : layout.DRY_LAYER] = np.einsum("nij,nj->ni", rotation, up)

    air = np.array([latitude, height, *weather[:2], media.vapour_pressure_pa(*weather)])
    delayed = ~table.atmosphere_removed & (table.observable != Observable.RADEC)
    laser = delayed & np.isfinite(table.wavelength_m)
    if laser.any():
        layer = media.laser_layer(*np.vstack([air, table.wavelength_m])[:, laser])
        block[laser, layout.DRY_LAYER : layout.WET_LAYER] = layer
    radio = delayed & ~laser
    if radio.any():
        day_of_year = tai_ns / _NANOSECONDS_A_DAY % 365.25 + 1
        layers = media.radio_layers(*np.vstack([air, day_of_year])[:, radio])
        block[radio, layout.DRY_LAYER :] = np.column_stack([*layers, height[radio] / 1000])
    return block


def _motion_m(table: Measurements, sites: Ints, tai_ns: Ints, earth: Earth) -> Floats:
    """Return how far its plate, the ocean's load and the pole tide have moved a site in ITRF."""
    motion_m = np.zeros((len(table), 3))
    for index, sensor in enumerate(table.sensors):
        if sensor.position_epoch_year is not None:
            years = 2000 + tai_ns[sites == index] / _NANOSECONDS_A_YEAR - sensor.position_epoch_year
            motion_m[sites == index] = years[:, None] * sensor.velocity_m_yr
    is_fine = (table.observable == Observable.RANGE) & (table.sigma < _FINE_RANGE_SIGMA_M)
    if earth.ocean_loading is not None and is_fine.any():
        for index in np.unique(sites[is_fine]):
            sensor, rows = table.sensors[index], is_fine & (sites == index)
            place = sensor.latitude_rad, sensor.longitude_rad
            local_m = earth.ocean_loading.displacement_m(sensor.id, *place, tai_ns[rows])
            local_m += pole_tide_m(*place, tai_ns[rows], earth)
            motion_m[rows] += local_m @ east_north_up(*place)
    return motion_m


def _refraction_rad(table: Measurements, weather: Floats) -> Floats:
    """Return the refraction constant of each elevation. RA/Dec are reduced against the sky."""
    constants = np.zeros(len(table))
    bent = (table.observable == Observable.AZEL) & ~table.atmosphere_removed
    if bent.any():
        is_radio = np.array(
            [
                bool(s.frequency_hz or s.range_sigma_m or s.range_rate_sigma_m_s)
                for s in table.sensors
            ]
        )
        radio = is_radio[table.sensor] | (table.path != SignalPath.DOWNLINK)
        band_m = np.where(radio, _RADIO_M, _VISIBLE_M)
        wavelength_m = np.where(np.isfinite(table.wavelength_m), table.wavelength_m, band_m)
        constants[bent] = media.refraction_rad(*np.vstack([weather, wavelength_m])[:, bent])
    return constants

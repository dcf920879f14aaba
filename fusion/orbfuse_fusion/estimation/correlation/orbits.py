"""Many SGP4 orbits as columns, each with a covariance of its mean elements.

An orbit's vector is its mean motion (rad/day), mean longitude, e cos ϖ, e sin ϖ, t cos Ω, t sin Ω
as in `tle.parameters`, and a rate of the mean motion (rad/day²) beyond what its B* gives.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sgp4.api import WGS72, Satrec

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.dynamics.elements import to_equinoctial
from orbfuse_fusion.dynamics.sgp4 import MeanElements
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2, EARTH_J2, EARTH_RADIUS_M
from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.estimation.tle import parameters

MOTION, LONGITUDE, DECAY = 0, 1, 6
ECCENTRICITY, PLANE = slice(2, 4), slice(4, 6)
SIZE = 7
DAY_S = 86_400.0

# SGP4's epoch only sets the phases of the Sun, the Moon and the Earth, so TAI will do for UTC.
_SGP4_DAYS_AT_ORIGIN = 18_263
_NEAR_EQUATOR = math.tan(math.radians(0.5) / 2)
_SMOOTH_PLANE = np.array([0.0, _NEAR_EQUATOR])
_STEPS = np.array([1e-6, 1e-6, 1e-5, 1e-5, 1e-6, 1e-6, 1e-6])
_FAILED = (math.nan,) * 6


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Orbits:
    """One orbit a row. One that SGP4 cannot carry has NaN in its vector.

    Attributes:
        vector: Shape (n, 7), with its ``covariance``, shape (n, 7, 7).
        sense: See `sense_of`.
        smooth: It is high and near the equator, where SGP4 is too ragged to differentiate. SGP4
            then runs in a plane where it behaves, and its states are turned into the orbit's.
        untested: Its error is not known, and is taken to be that of a catalogue's element set.
    """

    epoch_tai_ns: Ints
    vector: Floats
    covariance: Floats
    bstar: Floats
    sense: Ints
    smooth: Bools
    untested: Bools

    @classmethod
    def of_vectors(cls, epoch_tai_ns: Ints, vector: Floats, sense: Ints) -> Self:
        """Return orbits with no drag and no covariance."""
        is_high = vector[:, MOTION] < parameters.DEEP_SPACE_RAD_S * DAY_S
        return cls(
            epoch_tai_ns=epoch_tai_ns,
            vector=vector,
            covariance=np.zeros((len(vector), SIZE, SIZE)),
            bstar=np.zeros(len(vector)),
            sense=sense,
            smooth=is_high & (sense > 0) & (np.hypot(*vector[:, PLANE].T) < _NEAR_EQUATOR),
            untested=np.zeros(len(vector), dtype=np.bool_),
        )

    @classmethod
    def blank(cls, count: int) -> Self:
        """Return rows to `put` orbits in."""
        zeros = np.zeros(count, dtype=np.int64)
        return cls.of_vectors(zeros, np.full((count, SIZE), np.nan), zeros + 1)

    @classmethod
    def of_elements(cls, sets: Sequence[MeanElements]) -> Self:
        """Return the orbits of element sets, whose errors are not known."""
        sense = sense_of(np.array([one.inclination_rad for one in sets]))
        given = np.reshape(list(map(parameters.to_vector, sets, sense.tolist())), (-1, SIZE))
        vector = np.column_stack([DAY_S * given[:, 1], given[:, 2:], np.zeros(len(sets))])
        epochs = np.array([one.epoch_tai_ns for one in sets], dtype=np.int64)
        orbits = cls.of_vectors(epochs, vector, sense)
        orbits.bstar[:], orbits.untested[:] = given[:, parameters.BSTAR], True
        if orbits.smooth.any():
            turned = orbits.take(orbits.smooth)
            own = dataclasses.replace(turned, smooth=~turned.smooth)
            vector[orbits.smooth, 1:6] += difference(own.osculating(), turned.osculating())[:, 1:]
        return orbits

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return the rows of one or more, end to end."""
        columns = {n: np.concatenate([getattr(part, n) for part in parts]) for n in _COLUMNS}
        return cls(**columns)

    def __len__(self) -> int:
        return len(self.vector)

    def take(self, rows: Ints | Bools | Sequence[int]) -> Self:
        """Return a copy of some rows."""
        return type(self)(**{name: getattr(self, name)[rows] for name in _COLUMNS})

    def put(self, rows: Ints, others: Self) -> None:
        """Overwrite some rows."""
        for name in _COLUMNS:
            getattr(self, name)[rows] = getattr(others, name)

    def with_vector(self, vector: Floats) -> Self:
        """Return the orbits with other elements."""
        return dataclasses.replace(self, vector=vector)

    @property
    def axis_m(self) -> Floats:
        """The semi-major axes."""
        return np.asarray(np.cbrt(EARTH_GM_M3_S2 * (DAY_S / self.vector[:, MOTION]) ** 2))

    @property
    def eccentricity(self) -> Floats:
        """The mean eccentricities."""
        return np.asarray(np.hypot(*self.vector[:, ECCENTRICITY].T))

    def states(self, seconds: Floats) -> Floats:
        """Return TEME states (n, k, 6) at times (n, k) near the epochs; NaN for a time of NaN."""
        record, found = Satrec(), list[tuple[float, ...]]()
        for arguments, minutes in zip(self._arguments(), (seconds / 60).tolist(), strict=True):
            record.sgp4init(*arguments)
            known: dict[float, tuple[float, ...]] = {}
            for minute in minutes:
                if minute == minute and minute not in known:
                    code, position, velocity = record.sgp4_tsince(minute)
                    known[minute] = _FAILED if code else position + velocity
                found.append(known.get(minute, _FAILED))
        states = 1e3 * np.array(found).reshape(*seconds.shape, 6)
        states[~self._is_ellipse()] = np.nan
        return self.turned(states)

    def teme_states(self, tai_ns: Ints) -> Floats:
        """Return the states (n, 6) of the first orbit at any times, with its decay as a lead."""
        days, (record, *_) = (tai_ns - self.epoch_tai_ns[0]) / DAY_NS, self.records()
        days = days + self.vector[0, DECAY] * days**2 / 2 / self.vector[0, MOTION]
        whole = np.full(len(days), record.jdsatepoch)
        codes, *km = record.sgp4_array(whole, record.jdsatepochF + days)
        states = np.where(codes[:, None] == 0, 1e3 * np.hstack(km), np.nan)
        return np.asarray(self.take([0]).turned(states[None])[0])

    def turned(self, states: Floats) -> Floats:
        """Turn the smooth ones among SGP4's states (n, k, 6) into their own planes, in place."""
        if self.smooth.any():
            level = _rotated(states[self.smooth], -_SMOOTH_PLANE[None])
            states[self.smooth] = _rotated(level, self.vector[self.smooth, PLANE])
        return states

    def linearised(self, seconds: Floats) -> tuple[Floats, Floats]:
        """Return `states`, and their partials by the vector, shape (n, k, 6, 7)."""
        # Stepping away from the x axis keeps clear of SGP4's jump at a node of 360°.
        steps = np.copysign(_STEPS, self.vector)
        moves = np.vstack([np.zeros(SIZE), np.eye(SIZE)[:DECAY]]) * steps[:, None]
        lanes = self.take(np.arange(len(self)).repeat(SIZE))
        lanes = lanes.with_vector(lanes.vector + moves.reshape(-1, SIZE))
        states = lanes.states(seconds.repeat(SIZE, axis=0))
        states = states.reshape(len(self), SIZE, seconds.shape[1], 6)
        partials = np.zeros((*seconds.shape, 6, SIZE))
        slopes = (states[:, 1:] - states[:, :1]) / steps[:, :DECAY, None, None]
        partials[..., :DECAY] = slopes.transpose(0, 2, 3, 1)
        return states[:, 0], partials

    def osculating(self) -> Floats:
        """Return the first six elements as those of a two-body orbit at the epoch."""
        return osculating(self.states(np.zeros((len(self), 1)))[:, 0], self.sense)

    def records(self) -> list[Satrec]:
        """Return SGP4's records, whose states are yet to be `turned`."""
        found = [Satrec() for _ in range(len(self))]
        for record, arguments in zip(found, self._arguments(), strict=True):
            record.sgp4init(*arguments)
        return found

    def at(self, tai_ns: Ints) -> Self:
        """Return the same motion from other epochs, by SGP4's secular terms."""
        days, record, found = (tai_ns - self.epoch_tai_ns) / DAY_NS, Satrec(), []
        for arguments, minutes in zip(self._arguments(), (1440 * days).tolist(), strict=True):
            record.sgp4init(*arguments)
            first_motion = record.nm
            failed = record.sgp4_tsince(minutes)[0] or not first_motion
            mean = (record.em, record.im, record.Om, record.om, record.mm)
            found.append(_FAILED if failed else (record.nm / first_motion, *mean))
        ratio, e, inclination, node, perigee, anomaly = np.reshape(found, (-1, 6)).T
        apse, decay = perigee + self.sense * node, self.vector[:, DECAY]
        tangent = np.tan(np.where(self.sense > 0, inclination, math.pi - inclination) / 2)
        vector = np.column_stack(
            [
                self.vector[:, MOTION] * ratio + decay * days,
                apse + anomaly + decay * days**2 / 2,
                *(e * np.cos(apse), e * np.sin(apse)),
                *(tangent * np.cos(node), tangent * np.sin(node), decay),
            ]
        )
        vector[self.smooth, PLANE] += self.vector[self.smooth, PLANE] - _SMOOTH_PLANE
        vector[~self._is_ellipse()] = np.nan
        return dataclasses.replace(self, epoch_tai_ns=tai_ns, vector=vector)

    def transition(self, days: Floats) -> Floats:
        """Return the partials (n, 7, 7) of the vectors so many days on, by J2's secular terms."""
        lanes = self.vector[:, None] + np.vstack([np.zeros(SIZE), np.diag(_STEPS / 100)])
        later = secular(lanes, self.sense[:, None], days[:, None])
        return np.asarray((later[:, 1:] - later[:, :1]).mT / (_STEPS / 100))

    def _is_ellipse(self) -> Bools:
        is_finite = np.isfinite(self.vector).all(axis=1)
        return np.asarray(is_finite & (self.vector[:, MOTION] > 0.05) & (self.eccentricity < 0.99))

    def _arguments(self) -> Iterator[tuple[Any, ...]]:
        """Yield what ``sgp4init`` takes, with a stand-in for any vector that is no ellipse."""
        vector = np.where(self._is_ellipse()[:, None], self.vector, np.eye(SIZE)[MOTION] * 80)
        vector[self.smooth, PLANE] = _SMOOTH_PLANE
        motion, longitude, ex, ey, px, py, _ = vector.T
        apse, node, angle = np.arctan2(ey, ex), np.arctan2(py, px), 2 * np.arctan(np.hypot(px, py))
        zeros = np.zeros(len(self))
        columns = (
            *(self.epoch_tai_ns / DAY_NS + _SGP4_DAYS_AT_ORIGIN, self.bstar, zeros, zeros),
            *(np.hypot(ex, ey), (apse - self.sense * node) % math.tau),
            *(np.where(self.sense > 0, angle, math.pi - angle), (longitude - apse) % math.tau),
            *(motion / 1440, node % math.tau),
        )
        return ((WGS72, "i", 0, *row) for row in np.column_stack(columns).tolist())


_COLUMNS = tuple(field.name for field in dataclasses.fields(Orbits))


def sense_of(inclination_rad: Floats) -> Ints:
    """Return +1, or -1 if far retrograde. Only orbits of one sense compare, and few lie here."""
    return np.where(inclination_rad < math.radians(135), 1, -1)


def osculating(teme: Floats, sense: Ints) -> Floats:
    """Return the first six elements of the two-body orbits through states (n, 6)."""
    # A retrograde orbit's elements are those of its mirror image.
    mirrored = teme.copy()
    mirrored[:, 1::3] *= sense[:, None]
    axis_m, ex, ey, px, py, longitude = to_equinoctial(mirrored).T
    motion = DAY_S * np.sqrt(EARTH_GM_M3_S2 / axis_m**3)
    return np.column_stack([motion, longitude, ex, ey, px, sense * py])


def secular(vector: Floats, sense: Ints, days: Floats) -> Floats:
    """Return vectors (..., 7) so many days on, under J2's secular terms alone."""
    motion, longitude, ex, ey, px, py, decay = np.moveaxis(vector, -1, 0)
    flat, tangent_2 = 1 - ex**2 - ey**2, px**2 + py**2
    cosine = sense * (1 - tangent_2) / (1 + tangent_2)
    semi_latus_m = np.cbrt(EARTH_GM_M3_S2 * (DAY_S / motion) ** 2) * flat
    swept = motion * days + decay * days**2 / 2
    turn = 0.75 * EARTH_J2 * (EARTH_RADIUS_M / semi_latus_m) ** 2 * swept
    node = -2 * turn * cosine
    # Kozai's mean motion is the mean anomaly's whole rate.
    apse = turn * (5 * cosine**2 - 1) + sense * node
    shape, plane = (ex + 1j * ey) * np.exp(1j * apse), (px + 1j * py) * np.exp(1j * node)
    later = (motion + decay * days, longitude + swept + apse, shape.real, shape.imag)
    return np.stack(np.broadcast_arrays(*later, plane.real, plane.imag, decay), axis=-1)


def difference(vector: Floats, origin: Floats) -> Floats:
    """Subtract vectors, the longitude by the shorter way round."""
    apart = vector - origin
    apart[..., LONGITUDE] = (apart[..., LONGITUDE] + math.pi) % math.tau - math.pi
    return apart


def _rotated(states: Floats, planes: Floats) -> Floats:
    """Turn states (n, k, 6) from the equator into planes (n, 2), which are Gibbs vectors."""
    x, y = planes.T
    zero = np.zeros_like(x)
    cross = np.array([[zero, zero, y], [zero, zero, -x], [-y, x, zero]]).transpose(2, 0, 1)
    turn = np.eye(3) + 2 * (cross + cross @ cross) / (1 + x**2 + y**2)[:, None, None]
    return np.asarray(states.reshape(len(states), 2 * states.shape[1], 3) @ turn.mT).reshape(
        states.shape
    )

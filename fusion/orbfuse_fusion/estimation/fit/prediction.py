"""An orbit after its last measurement, with all that its habits may yet do to it."""

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.estimation.diagnosis import habits
from orbfuse_fusion.estimation.diagnosis.explanation import NEGLIGIBLE
from orbfuse_fusion.estimation.numerical.arc import Arc, coast
from orbfuse_fusion.estimation.numerical.ephemeris import ephemeris, unobserved
from orbfuse_fusion.estimation.numerical.motion import Motion
from orbfuse_fusion.estimation.numerical.process_noise import DAY_S, Levels, ProcessNoise, white

# A keeper's burns, radial, along and across in m/s, and the days between them: for its longitude,
# and for its plane. They add up to the 2 and the 50 m/s a year that a slot costs.
_EAST_WEST, _NORTH_SOUTH = ((0.007, 0.07, 0.007), 14.0), ((0.1, 0.03, 2.0), 14.0)
# How long a thrust is expected to last.
_THRUST_DAYS = 20.0


def physical(motion: Motion, vector: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Return an estimate whose coefficients are not negative, with what that moves as its error."""
    wanted = vector.copy()
    places = [*motion.places("radiation"), *motion.places("drag")]
    wanted[places] = np.maximum(vector[places], 0.0)
    density = motion.places("density")
    wanted[density] = np.maximum(vector[density], -wanted[motion.places("drag")])
    return wanted, covariance + np.outer(wanted - vector, wanted - vector)


def predict(
    motion: Motion,
    start: tuple[int, Floats, Floats],
    tai_ns: Ints,
    levels: Levels,
    burns: Floats,
) -> tuple[Floats, Floats]:
    """Return states and covariances at ascending times, for as many as the object reaches.

    Args:
        start: A time, and the state vector and its covariance then.
        burns: The RTN changes of velocity that it has been seen to make, shape (k, 3).
    """
    start_tai_ns, vector, covariance = start
    arc = coast(motion, start_tai_ns, vector, int(tai_ns[-1]), tai_ns)[0] if len(tai_ns) else None
    if arc is None:
        return np.empty((0, 6)), np.empty((0, 6, 6))
    # A fit shows how rough the field's errors are, and not how far the slow ones add up.
    levels = {**levels, "gravity": np.maximum(levels.get("gravity", 1.0), 1.0)}
    variances = ProcessNoise(arc, fresh=False).variances(levels)
    places = motion.places("empirical")
    if motion.options.filter.detect_changes:
        variances[:, places] += np.outer(arc.seconds / DAY_S / _THRUST_DAYS, vector[places] ** 2)
        variances += _expected_burns(arc, burns)
    return ephemeris(
        arc, variances, unobserved(arc, variances, covariance), tai_ns[tai_ns <= arc.tai_ns[-1]]
    )


def _expected_burns(arc: Arc, seen: Floats) -> Floats:
    """Return the variances of the burns that an object's habits make likely enough to count."""
    prior, variances = arc.motion.prior, arc.no_variances()
    rate = arc.motion.options.diagnosis.habitual_manoeuvres_per_day
    kinds = [_EAST_WEST] * habits.keeps_station(prior) + [_NORTH_SOUTH] * habits.holds_its_plane(
        prior
    )
    if len(seen) and rate and not kinds and "passive" not in prior.habits:
        kinds.append((tuple(np.sqrt(np.mean(seen**2, axis=0))), 1 / rate))
    days = (arc.tai_ns - arc.tai_ns[0]) / 1e9 / DAY_S
    for sizes_m_s, between_days in kinds:
        is_due = days > NEGLIGIBLE * between_days
        variances += white(arc, np.outer(is_due, np.square(sizes_m_s)) / (between_days * DAY_S))
    return variances

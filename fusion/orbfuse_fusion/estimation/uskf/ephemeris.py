"""From the smoother's states at the measurements to an ephemeris with covariance."""

from dataclasses import replace

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.estimation.grid import evaluation_times
from orbfuse_fusion.estimation.results import OrbitEstimate
from orbfuse_fusion.estimation.uskf.forward import Progress, Run
from orbfuse_fusion.estimation.uskf.kernels import BLOCK
from orbfuse_fusion.estimation.uskf.motion import Motion, bend, timing_variance_s2
from orbfuse_fusion.estimation.uskf.smoother import Smoothed


def ephemeris(run: Run, smoothed: Smoothed, place: int) -> OrbitEstimate:
    """Return one member's orbit on its grid. It ends early if the object comes down."""
    progress, steps = run.progress[place], np.flatnonzero(run.steps.member == place)
    member, times = progress.member, run.steps.tai_ns[steps]
    nodes = member.nodes
    states, covariances = np.full((len(nodes), 6), np.nan), np.empty((len(nodes), 6, 6))

    nearest = np.minimum(np.searchsorted(times, nodes), len(times) - 1)
    on_step = times[nearest] == nodes
    states[on_step] = smoothed.states[steps[nearest[on_step]], :6]
    covariances[on_step] = smoothed.covariances[steps[nearest[on_step]], :6, :6]
    if progress.legs:
        between = ~on_step & (times[0] < nodes) & (nodes < times[-1])
        states[between], covariances[between] = _bridge(progress, smoothed)
    for end, beyond in (
        (0, np.flatnonzero(nodes < times[0])[::-1]),
        (-1, np.flatnonzero(nodes > times[-1])),
    ):
        start = smoothed.states[steps[end]], smoothed.covariances[steps[end]]
        reached = coast(member.motion, int(times[end]), *start, nodes[beyond])
        beyond = beyond[: len(reached[0])]
        states[beyond], covariances[beyond] = reached

    seen = np.unique(run.group.geometry.tai_ns[member.rows])
    for burn in progress.burns if len(seen) > 1 else ():
        # The path across an unknown burn is linear in it, and so misses the orbit's curvature.
        spanned = (times[-1] > nodes) & (burn.first_tai_ns < nodes) & (nodes < burn.last_tai_ns)
        gap = np.clip(np.searchsorted(seen, nodes[spanned]), 1, len(seen) - 1)
        share = np.diff(seen)[gap - 1] / (burn.last_tai_ns - burn.first_tai_ns)
        lead_m = 3 * burn.sigma_m_s * np.sqrt(share) * np.diff(seen)[gap - 1] / 1e9
        miss_m = lead_m**2 / (2 * np.linalg.norm(states[spanned, :3], axis=1))
        covariances[spanned, :3, :3] += miss_m[:, None, None] ** 2 * np.eye(3)

    rows = np.searchsorted(nodes, evaluation_times(member.grid))
    kept = np.isfinite(states[rows, 0])
    radiation, drag = smoothed.states[steps[-1], 6:].tolist()
    propagator, body = member.motion.propagator, member.prior.body
    return OrbitEstimate(
        tai_ns=member.grid[kept],
        states=states[rows[kept]],
        covariances=_definite(covariances[rows[kept]]),
        epoch_index=int(kept[: member.epoch_index + 1].sum()) - 1,
        body=replace(
            body,
            radiation_m2_kg=radiation
            if propagator.has_radiation_pressure
            else body.radiation_m2_kg,
            drag_m2_kg=drag if propagator.has_drag else body.drag_m2_kg,
        ),
    )


def coast(
    motion: Motion, start_tai_ns: int, state: Floats, covariance: Floats, tai_ns: Ints
) -> tuple[Floats, Floats]:
    """Carry a state (8,) and its covariance to times that run away from it, as far as it gets."""
    states, covariances = [np.empty((0, 6))], [np.empty((0, 6, 6))]
    while len(tai_ns):
        count = max(int((np.abs(tai_ns - start_tai_ns) <= motion.leg_ns).sum()), 1)
        state = np.array(state)
        motion.draw(state, covariance, 0, True)
        lanes = motion.fly_until_lost(start_tai_ns, tai_ns[:count])
        if not len(lanes):
            break
        leg = motion.follow(lanes, state, start_tai_ns, tai_ns[: len(lanes)], ())
        mapped = leg.transitions @ (covariance + leg.gathered) @ leg.transitions.mT
        states.append(leg.images[:, :6])
        covariances.append(mapped[:, :6, :6])
        start_tai_ns, state, covariance = int(tai_ns[count - 1]), leg.images[-1], mapped[-1]
        tai_ns = tai_ns[count:] if len(lanes) == count else tai_ns[:0]
    path, spread = np.concatenate(states), np.concatenate(covariances)
    return path, spread + bend(path, timing_variance_s2(path, spread) ** 2)


def _bridge(progress: Progress, smoothed: Smoothed) -> tuple[Floats, Floats]:
    """Return the states and covariances at the nodes inside the legs.

    Mapped back to a leg's start, the offset from its centre is a random walk from a to b, of
    covariance Q(t). Given both ends it is (I - B) a + B b, with B = Q(t) Q(end)⁻¹, and it scatters
    about that by Q(t) - B Q(t).
    """
    firsts, lasts, centres, legs = (list(column) for column in zip(*progress.legs, strict=True))
    back = np.linalg.inv([leg.transitions[-1] for leg in legs])
    ends = np.array([leg.images[-1] for leg in legs])
    first = smoothed.states[firsts] - np.array(centres)
    gained = np.matvec(back, smoothed.states[lasts] - ends) - first
    first_covariance, lagged = smoothed.covariances[firsts], back @ smoothed.lagged[lasts]
    with_first = lagged - first_covariance
    gained_covariance = back @ smoothed.covariances[lasts] @ back.mT - lagged.mT - with_first
    total = np.array([leg.gathered[-1] for leg in legs])
    scale = np.sqrt(np.einsum("nii->ni", total))
    scale = scale[:, :, None] * scale[:, None, :]
    weights = np.linalg.inv(total / scale + 1e-14 * np.eye(BLOCK)) / scale

    leg_of = np.repeat(np.arange(len(legs)), [len(leg.images) - 1 for leg in legs])
    images, transitions, gathered = (
        np.concatenate([leg[part][:-1] for leg in legs]) for part in range(3)
    )
    shares, outward = gathered @ weights[leg_of], transitions[:, :6]
    offsets = first[leg_of] + np.matvec(shares, gained[leg_of])
    mixed = shares @ with_first[leg_of]
    spread = first_covariance[leg_of] + mixed + mixed.mT + gathered
    spread += (shares @ gained_covariance[leg_of] - gathered) @ shares.mT
    return images[:, :6] + np.matvec(outward, offsets), outward @ spread @ outward.mT


def _definite(covariances: Floats) -> Floats:
    """Return symmetric matrices whose correlations keep clear of round-off."""
    covariances = (covariances + covariances.mT) / 2
    sigmas = np.sqrt(np.abs(np.einsum("nii->ni", covariances)))
    scale = sigmas[:, :, None] * sigmas[:, None, :]
    try:
        np.linalg.cholesky(covariances / scale - 1e-13 * np.eye(6))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariances / scale)
        mended = vectors * np.maximum(np.abs(values), 1e-12)[:, None] @ vectors.mT * scale
        return np.asarray((mended + mended.mT) / 2)
    return covariances

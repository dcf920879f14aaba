"""How each object of a filtered group fared."""

from collections.abc import Iterator

import numpy as np

from orbfuse_ccsds.errors import Problem
from orbfuse_fusion.arrays import Ints
from orbfuse_fusion.dynamics.elements import rtn_axes
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.estimation.results import ObjectResult, OrbitEstimate, Status
from orbfuse_fusion.estimation.uskf.calibration import NEVER
from orbfuse_fusion.estimation.uskf.ephemeris import coast, ephemeris
from orbfuse_fusion.estimation.uskf.motion import Burn
from orbfuse_fusion.trust.remedies import Manoeuvre
from orbfuse_fusion.trust.repair import Settled

_SUSPECT_REJECTED_SHARE = 1 / 3
# Less tracking than this after a burn could as well be of another object.
_CONFIRMING_NS = 3600 * 10**9
# With fewer passes than this, one burn fits as well as a steady force.
_CONFIRMING_PASSES, _BETWEEN_PASSES_NS = 5, 1800 * 10**9
_SEARCH_POINTS = 600


class ObjectAccount:
    """One member of a settled group."""

    def __init__(self, settled: Settled, place: int) -> None:
        self._solution, self._run, self._place = settled.solution, settled.solution.run, place
        self._member, self._table = self._run.group.members[place], self._run.group.table
        self._steps = np.flatnonzero(self._run.steps.member == place)
        pushes = [r for r in settled.remedies if isinstance(r, Manoeuvre)]
        pushes = [push for push in pushes if push.burn.object_id == self._member.id]
        self._burns = sorted((p.burn for p in pushes if not p.lasting), key=lambda b: b.last_tai_ns)
        self._is_pushed = any(push.lasting for push in pushes)

    def conclude(self) -> tuple[ObjectResult, list[Problem]]:
        """Return its orbit and status, and what the user should be warned of."""
        member, used = self._member, self._solution.residuals.used[self._member.rows]
        orbit = ephemeris(self._run, self._solution.smoothed, self._place)
        manoeuvres = [self._manoeuvre(burn) for burn in self._burns]
        status, reason = self._status()
        result = ObjectResult(
            identity=member.prior.identity,
            status=status,
            reason=reason,
            used=int(used.sum()),
            rejected=int((~used).sum()),
            orbit=orbit,
            details={
                **self._coefficients(),
                **({"reference_points": len(member.reference.tai_ns)} if member.reference else {}),
                **({"manoeuvres": manoeuvres} if manoeuvres else {}),
            },
        )
        doubts = self._warnings(orbit, manoeuvres, status)
        return result, [*doubts, *member.motion.propagator.warnings()]

    def _coefficients(self) -> dict[str, object]:
        smoothed, last = self._solution.smoothed, self._steps[-1]
        propagator, found = self._member.motion.propagator, dict[str, object]()
        forces = (("radiation", propagator.has_radiation_pressure), ("drag", propagator.has_drag))
        for column, (name, acts) in enumerate(forces, 6):
            if acts:
                found[f"{name}_m2_kg"] = float(smoothed.states[last, column])
                found[f"{name}_sigma_m2_kg"] = float(
                    smoothed.covariances[last, column, column] ** 0.5
                )
        return found

    def _status(self) -> tuple[Status, str]:
        member, table, is_used = self._member, self._table, self._solution.residuals.used
        if member.reference is not None or not len(member.rows):
            return "converged", ""
        rows = member.rows
        if not is_used[rows].any() and self._run.group.resume is None:
            return (
                "kept_prior",
                member.beginning.failure or "None of its measurements could be used",
            )
        # Rows that were left out for a sensor's fault say nothing against the object.
        rows = rows[np.isfinite(self._run.treatment.sensors.noise_ratios(table.take(rows)))]
        if (rejected := int(np.sum(~is_used[rows]))) > max(_SUSPECT_REJECTED_SHARE * len(rows), 1):
            return "suspect", f"{rejected} of its {len(rows)} measurements do not fit one orbit"
        since = self._burns[-1].last_tai_ns if self._burns else NEVER
        after = rows[self._run.group.geometry.tai_ns[rows] >= since]
        if any(len(last) > 1 and not is_used[last].any() for last in self._latest(rows)):
            return "suspect", "Its latest track does not fit: it has manoeuvred, or is mislabelled"
        if self._burns and not self._confirms(after[is_used[after]]):
            return "suspect", "Its manoeuvre rests on one short track, which may be mislabelled"
        if member.beginning.failure:
            return "suspect", member.beginning.failure
        gaps = np.sum(np.diff(table.tai_ns[rows[is_used[rows]]]) > _BETWEEN_PASSES_NS)
        if member.beginning.doubt and gaps + 1 < _CONFIRMING_PASSES:
            return "suspect", member.beginning.doubt
        return "converged", ""

    def _latest(self, rows: Ints) -> Iterator[Ints]:
        """Yield the rows of the latest pass, and of each observable's latest track.

        Angles that fit do not vouch for a range that does not.
        """
        table = self._table
        gaps = np.flatnonzero(np.diff(table.tai_ns[rows]) > _BETWEEN_PASSES_NS)
        yield rows[gaps.max(initial=-1) + 1 :]
        for observable in np.unique(table.observable[rows]):
            own = rows[table.observable[rows] == observable]
            yield own[table.track[own] == table.track[own[-1]]]

    def _confirms(self, rows: Ints) -> bool:
        tracks, times = self._table.track[rows], self._table.tai_ns[rows]
        return len(rows) > 0 and (
            len(set(tracks.tolist())) > 1 or int(np.ptp(times)) > _CONFIRMING_NS
        )

    def _manoeuvre(self, burn: Burn) -> dict[str, object]:
        """Describe the impulse that best joins the orbits before and after a burn's span."""
        smoothed, times = self._solution.smoothed, self._run.steps.tai_ns[self._steps]
        span = np.linspace(0, burn.last_tai_ns - burn.first_tai_ns, _SEARCH_POINTS + 2)[1:-1]
        grid, paths = burn.first_tai_ns + span.astype(np.int64), []
        for edge, way in ((burn.first_tai_ns, 1), (burn.last_tai_ns, -1)):
            step = self._steps[np.searchsorted(times, edge)]
            start = smoothed.states[step], smoothed.covariances[step]
            paths.append(
                [part[::way] for part in coast(self._member.motion, edge, *start, grid[::way])]
            )
        described: dict[str, object] = {
            "after": format_utc(burn.first_tai_ns, 0),
            "before": format_utc(burn.last_tai_ns, 0),
        }
        (before, one), (after, other) = paths
        if len(before) != len(grid) or len(after) != len(grid):
            return described
        # Take the time at which the orbits meet within their errors, with the smallest burn.
        gap, spread = after - before, one + other
        slack = np.linalg.norm(gap[:, 3:], axis=1) * (span[1] - span[0]) / 1e9
        meeting = spread[:, :3, :3] + slack[:, None, None] ** 2 * np.eye(3)
        weighted = np.linalg.solve(meeting, gap[:, :3, None])[..., 0]
        change = gap[:, 3:] - np.matvec(spread[:, 3:, :3], weighted)
        cost = np.vecdot(gap[:, :3], weighted) + 3 * np.log(np.vecdot(change, change))
        best = int(cost.argmin())
        return described | {
            "likeliest": format_utc(int(grid[best]), 0),
            "delta_v_m_s": float(np.linalg.norm(change[best])),
            "delta_v_rtn_m_s": (rtn_axes(before[best]) @ change[best]).tolist(),
        }

    def _warnings(
        self, orbit: OrbitEstimate, manoeuvres: list[dict[str, object]], status: Status
    ) -> Iterator[Problem]:
        member, name = self._member, self._member.id
        if member.beginning.contradiction:
            cause = f"{name}: {member.beginning.contradiction}"
            yield Problem(reason="PRIOR_CONTRADICTED", cause=cause, source=member.prior.source)
        if member.beginning.doubt and status == "converged":
            remedy = "If it is that light, give its area and mass"
            cause = f"{name}: {member.beginning.doubt}"
            yield Problem(reason="COEFFICIENT_LARGE", cause=cause, remedy=remedy)
        for found in manoeuvres:
            size = f" by about {found['delta_v_m_s']:.2g} m/s" if "delta_v_m_s" in found else ""
            cause = f"{name} manoeuvred{size} between {found['after']} and {found['before']}"
            yield Problem(reason="MANOEUVRE_FOUND", cause=cause)
        if self._is_pushed:
            yield Problem(
                reason="FORCE_MISSING",
                cause=f"{name} feels a force that is not modelled, so its process noise was raised",
                remedy="Check [forces], and whether the object thrusts or vents",
            )
        if surprises := self._run.progress[self._place].surprises:
            yield Problem(
                reason="REFERENCE_JUMPS",
                cause=(
                    f"The reference of {name} leaves the modelled orbit at {len(surprises)} of its "
                    f"points, first at {format_utc(surprises[0], 0)}; it was followed"
                ),
                remedy="If the object did not manoeuvre, raise its reference_sigma_m",
            )
        if orbit.tai_ns[-1] < member.grid[-1]:
            end = format_utc(int(orbit.tai_ns[-1]), 0)
            cause = f"The ephemeris of {name} ends at {end}, after which it comes down"
            yield Problem(reason="ORBIT_DECAYED", cause=cause)

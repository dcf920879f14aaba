"""What the diagnosis found of one object, for the summary, the warnings and the verdict."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from orbfuse_ccsds.errors import Problem
from orbfuse_fusion.arrays import Bools, Floats
from orbfuse_fusion.dynamics.elements import rtn_axes
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.estimation.diagnosis import habits
from orbfuse_fusion.estimation.diagnosis.explanation import NEGLIGIBLE
from orbfuse_fusion.estimation.diagnosis.hypotheses import Cause, Finding
from orbfuse_fusion.estimation.fit.final import Burn, Final
from orbfuse_fusion.estimation.numerical.arc import IMPULSE
from orbfuse_fusion.estimation.numerical.process_noise import DAY_S
from orbfuse_fusion.estimation.numerical.smoother import Smoothed
from orbfuse_fusion.estimation.problem.noise import Component

_ELEMENT_NAMES = ("size", "eccentricity", "eccentricity", "plane", "plane", "phase")
_PARAMETER_NAMES = {"radiation": "CrA/m", "drag": "CdA/m"}
_CAUSES: dict[Cause, str] = {
    "impulse": "a manoeuvre",
    "thrust": "a lasting thrust",
    "radiation": "a larger CrA/m than its prior's",
    "drag": "a larger CdA/m than its prior's",
    "prior": "a wrong prior",
    "reference": "a wrong reference",
    "foreign": "a track of another object",
    "rough": "a bad track",
    "blunder": "a bad point",
}
_PUSHES = ("impulse", "thrust")
# A parameter whose sigma the data leave above this share of the prior's rests on the prior.
_HELD = 0.7
# Less than this in a day is a force that the model lacks, and no thruster.
_LEAST_REPEATED_M_S = 0.02
_LIKELY, _SURE, _SPAN_SHARE = 0.5, 0.9, 0.005


class Findings:
    """The findings of one object, as its final solution bears them out."""

    def __init__(self, final: Final, smoothed: Smoothed) -> None:
        self._final, self._smoothed = final, smoothed
        self._subject, self._arc, self._id = (
            final.fit.subject,
            final.model.arc,
            final.fit.subject.id,
        )
        self._vectors = self._arc.vectors + smoothed.means[:, : self._arc.motion.size]
        rivals: defaultdict[int, list[Finding]] = defaultdict(list)
        for finding in final.explanation.findings:
            rivals[finding.rivalry].append(finding)
        self._events = [
            sorted(own, key=lambda finding: -finding.probability)
            for own in rivals.values()
            if sum(finding.probability for finding in own) > _LIKELY
        ]
        self._pushes = [
            next(finding for finding in event if finding.cause in _PUSHES)
            for event in self._events
            if sum(f.probability for f in event if f.cause in _PUSHES) > _LIKELY
        ]

    @property
    def burns(self) -> list[Burn]:
        """The impulses that are likelier than not."""
        return [burn for burn in self._final.burns if burn.finding in self._pushes]

    @cached_property
    def left_out_pieces(self) -> Bools:
        """The pieces that lost all of their ranges or rates, or all of their angles."""
        equations, left_out = self._final.model.equations, self._final.left_out
        series = np.unique(equations.series, return_inverse=True)[1]
        is_lost = (np.bincount(series, ~left_out) == 0)[series]
        return np.asarray(np.bincount(equations.piece, is_lost, len(equations.mask)) > 0)

    @property
    def doubt(self) -> str:
        """Why the end of the orbit is not confirmed, if it is not."""
        nodes = self._final.model.piece_nodes
        for event in self._events:
            is_latest = any(nodes[piece] == nodes[-1] for f in event for piece in f.covariances)
            if is_latest and any(f.piece < 0 and f.cause != "reference" for f in event):
                return f"Its latest track shows {self._alternatives(event)}"
        if (chance := self._final.explanation.mislabelled) > NEGLIGIBLE:
            burns, foreign = f"repeated manoeuvres ({1 - chance:.0%})", _CAUSES["foreign"]
            return f"Its tracks show {burns} or {foreign} ({chance:.0%})"
        equations, kept = self._final.model.equations, ~self.left_out_pieces
        sensors = np.array([*(key[0] for key in equations.sources), ""])
        times, sources = (
            self._arc.nodes_tai_ns[nodes[kept]],
            equations.source[equations.index[kept, 0]],
        )
        looks = set(zip(times.tolist(), sensors[sources], strict=True))
        ends = [self._span(push)[1] for push in self._pushes]
        if any(sum(tai_ns >= end for tai_ns, _ in looks) < 2 for end in ends):
            return "Its manoeuvre rests on one short track, which may be mislabelled"
        totals_m_s: defaultdict[int, float] = defaultdict(float)
        for burn in self.burns:
            totals_m_s[self._span(burn.finding)[1]] += math.hypot(*burn.delta_v_rtn_m_s)
        most_m_s = self._arc.motion.options.filter.largest_manoeuvre_m_s
        if (total_m_s := max(totals_m_s.values(), default=0.0)) > most_m_s:
            return f"It needs {total_m_s:.0f} m/s between two tracks, over largest_manoeuvre_m_s"
        return ""

    def chance_of(self, cause: Cause) -> float:
        """Return how likely it is that a cause is at work."""
        return sum(f.probability for event in self._events for f in event if f.cause == cause)

    def details(self) -> dict[str, object]:
        """Return the object's entry for the summary, as plain JSON values."""
        motion, final, levels = self._arc.motion, self._final, self._final.explanation.levels
        sigmas, details = np.sqrt(np.diag(self._smoothed.covariances[-1])), dict[str, object]()
        for name in _PARAMETER_NAMES:
            for place in motion.places(name):
                details[f"{name}_m2_kg"] = float(self._vectors[-1, place])
                details[f"{name}_sigma_m2_kg"] = float(sigmas[place])
        if (
            motion.options.filter.empirical_acceleration != "none"
            or self.chance_of("thrust") > _LIKELY
        ):
            places = motion.places("empirical")
            details["empirical_acceleration_m_s2"] = self._vectors[-1, places].tolist()
            details["empirical_acceleration_sigma_m_s2"] = sigmas[places].tolist()
        if count := len(self._subject.reference.tai_ns):
            is_reference = final.model.equations.source < 0
            details["reference_points"] = count
            details["reference_used"] = int(np.sum(is_reference & ~final.left_out)) // 3
            details["reference_rms_m"] = math.sqrt(np.mean(np.sum(self._reference_misses_m**2, 1)))
        optional = {
            "manoeuvres": self._manoeuvres,
            "habits": list(self._habits()),
            "manoeuvre_corrections_m_s": self._corrections(),
        }
        noises = [final.model.noises[key] for key in final.model.equations.sources]
        offsets = [
            noise.levels[Component.OFFSET] / (noise.declared * noise.ratio) for noise in noises
        ]
        factors = [float(level[0]) for name, level in levels.items() if name != "repeated"]
        return (
            details
            | {key: value for key, value in optional.items() if value}
            | {
                "iterations": final.fit.iterations,
                "prior_contradicted": any(
                    self.chance_of(c) > _LIKELY for c in ("prior", "radiation", "drag")
                ),
                "held": self._held(),
                "process_noise_scale": motion.options.filter.process_noise_scale
                * max(factors, default=1.0) ** 0.5,
                "pass_offset_scale": float(np.median(offsets)) if offsets else 0.0,
            }
        )

    def warnings(self) -> Iterator[Problem]:
        """Yield a warning for each finding that the user should know of."""
        name, motion = self._id, self._arc.motion

        def warning(reason: str, cause: str, remedy: str = "", source: str = "") -> Problem:
            return Problem(reason=reason, cause=cause, remedy=remedy, source=source, object_id=name)

        if self.chance_of("prior") > _LIKELY:
            apriori = self._subject.apriori
            was, found = motion.elements.states(
                np.array([apriori.vector, self._vectors[0] + self._first_shock])[:, :6]
            )
            cause = (
                f"{name}: The data contradict the prior, which was widened: its orbit is "
                f"{np.linalg.norm((found - was)[:3]) / 1e3:.4g} km and "
                f"{np.linalg.norm((found - was)[3:]):.3g} m/s off"
            )
            remedy = "Check the prior, and whether the object has manoeuvred"
            yield warning("PRIOR_CONTRADICTED", cause, remedy, self._subject.prior.source)
        for cause_name, shown in _PARAMETER_NAMES.items():
            if (
                sum(f.probability for e in self._events for f in e if f.cause == cause_name)
                > _LIKELY
            ):
                value = self._vectors[-1, motion.places(cause_name)[0]]
                cause = f"{name} has a {shown} of {value:.2g} m²/kg, far above its prior's"
                yield warning(
                    "COEFFICIENT_LARGE", cause, "If it is that light, give its area and mass"
                )
        for found in self._manoeuvres:
            how = {
                "impulse": "manoeuvred",
                "thrust": "began or changed a lasting thrust",
                "repeated": "manoeuvred again and again",
            }
            size = f" by about {found['delta_v_m_s']:.2g} m/s" if "delta_v_m_s" in found else ""
            when = f"between {found['after']} and {found['before']}"
            cause = f"{name} {how[str(found['kind'])]}{size} {when}"
            yield warning("MANOEUVRE_FOUND", cause)
        if 0 < self._repeated_m_s < _LEAST_REPEATED_M_S:
            cause = f"{name} feels a force that is not modelled, so its process noise was raised"
            yield warning(
                "FORCE_MISSING", cause, "Check [forces], and whether the object thrusts or vents"
            )
        if self.chance_of("reference") > _LIKELY:
            radial, along, across = self._vectors[-1, motion.places("reference")]
            cause = (
                f"The reference of {name} is off by {along:z.0f} m along its track, "
                f"{across:z.0f} m across it "
                f"and {radial:z.0f} m in height; the sensors and the other orbits outvote it"
            )
            yield warning("REFERENCE_WRONG", cause, "Check its frame and its time system")
        for event in self._events:
            if event[0].probability < _SURE and len(
                {f.cause for f in event} - {"rough", "blunder", "foreign"}
            ):
                shown = self._alternatives(event)
                cause = f"The data of {name} show {shown}; its covariance covers each"
                yield warning("CAUSE_IN_DOUBT", cause, "More tracks will tell them apart")
        yield from self._left_out()

    def _left_out(self) -> Iterator[Problem]:
        equations = self._final.model.equations
        table = equations.points.table
        for piece in np.flatnonzero(self.left_out_pieces):
            if (point := equations.point[equations.index[piece, 0]]) < len(table):
                sensor, when = (
                    table.sensors[table.sensor[point]].id,
                    format_utc(int(table.tai_ns[point]), 0),
                )
                yield Problem(
                    reason="TRACK_LEFT_OUT",
                    cause=(
                        f"The track of {sensor} at {when} does not fit the orbit of {self._id}, "
                        "and was left out"
                    ),
                    remedy="Find the track's object with `orbfuse associate`",
                    source=table.sources[table.source[point]],
                    line=int(table.line[point]) or None,
                    object_id=self._id,
                    sensor_id=sensor,
                )

    def _alternatives(self, event: list[Finding]) -> str:
        chances: defaultdict[Cause, float] = defaultdict(float)
        for finding in event:
            chances[finding.cause] += finding.probability
        shown = [f"{_CAUSES[cause]} ({chance:.0%})" for cause, chance in chances.items()]
        return " or ".join(shown if len(shown) > 1 else [*shown, "mere noise"])

    def _span(self, finding: Finding) -> tuple[int, int]:
        """Return the times of the data between which a finding lies."""
        assert finding.chances is not None
        arc, times = self._final.explanation.model.arc, self._subject.times
        first, last = np.searchsorted(finding.chances.cumsum(), [_SPAN_SHARE, 1 - _SPAN_SHARE])
        early, late = arc.tai_ns[max(first - 1, 0)], arc.tai_ns[min(last, len(arc.tai_ns) - 1)]
        before, after = times[times <= early], times[times >= late]
        return int(before.max(initial=arc.tai_ns[0])), int(after.min(initial=arc.tai_ns[-1]))

    @cached_property
    def _repeated_m_s(self) -> float:
        """What small burns add up to in a day, if they are likelier than not."""
        levels = self._final.explanation.likeliest_levels
        return math.sqrt(np.sum(levels.get("repeated", 0.0)) * DAY_S)

    @cached_property
    def _manoeuvres(self) -> list[dict[str, object]]:
        found: list[tuple[tuple[int, int], dict[str, object]]] = []
        for burn in self.burns:
            entry = {"kind": "impulse", "likeliest": format_utc(burn.tai_ns, 0)}
            sizes = {
                "delta_v_m_s": math.hypot(*burn.delta_v_rtn_m_s),
                "delta_v_rtn_m_s": list(burn.delta_v_rtn_m_s),
            }
            found.append((self._span(burn.finding), {**entry, **sizes}))
        found += [
            (self._span(push), {"kind": "thrust"})
            for push in self._pushes
            if push.cause == "thrust"
        ]
        if self._repeated_m_s >= _LEAST_REPEATED_M_S:
            found.append(
                ((int(self._arc.tai_ns[0]), int(self._arc.tai_ns[-1])), {"kind": "repeated"})
            )
        return [
            {"after": format_utc(after, 0), "before": format_utc(before, 0), **entry}
            for (after, before), entry in sorted(found, key=lambda pair: pair[0][::-1])
        ]

    def _habits(self) -> Iterator[str]:
        motion = self._arc.motion
        places = motion.places("empirical")
        sigmas = np.sqrt(np.diag(self._smoothed.covariances[-1])[places])
        if habits.keeps_station(motion.prior):
            yield "station_keeping"
        if self._repeated_m_s >= _LEAST_REPEATED_M_S:
            yield "electric"
        if (np.abs(self._vectors[-1, places]) > 5 * sigmas).any():
            yield "thrusting"
        if self._vectors[-1, motion.places("radiation")].sum() > habits.LIGHT_M2_KG:
            yield "light"

    @cached_property
    def _drawn(self) -> Floats:
        """The mean of every noise, shape (samples, columns)."""
        arc, roots = self._arc, self._final.likeliest.noise_roots
        scores = np.linalg.solve(roots.mT, self._smoothed.means[:-1, arc.motion.size :, None])[
            ..., 0
        ]
        return np.asarray(self._final.likeliest_variances * np.vecmat(scores[arc.leg], arc.effects))

    @property
    def _first_shock(self) -> Floats:
        return self._drawn[0, :-1]

    def _corrections(self) -> list[list[float]]:
        """Return by how much each planned manoeuvre in the arc missed, in GCRF."""
        arc, found = self._arc, []
        for burn in self._subject.prior.body.manoeuvres:
            own = (arc.tai_ns > burn.start_tai_ns) & (arc.tai_ns <= burn.end_tai_ns + 1)
            if own.any():
                found.append(
                    np.vecmat(self._drawn[own, IMPULSE], rtn_axes(arc.states[own]))
                    .sum(axis=0)
                    .tolist()
                )
        return found

    @property
    def _reference_misses_m(self) -> Floats:
        subject, (states, partials) = self._subject, self._final.fit.at_data()
        at = np.searchsorted(subject.times, subject.reference.tai_ns)
        offsets = self._smoothed.means[
            np.searchsorted(subject.time_starts, at, "right") - 1, : partials.shape[2]
        ]
        return np.asarray(
            subject.reference.position_m - (states[at] + np.matvec(partials[at], offsets))[:, :3]
        )

    def _held(self) -> list[str]:
        """Name the parameters that the data hardly determine."""
        motion = self._arc.motion
        before = np.sum(
            np.linalg.inv(self._final.model.prior[: motion.size, : motion.size]) ** 2, axis=1
        )
        names = dict(enumerate(f"orbit {name}" for name in _ELEMENT_NAMES))
        names |= {
            place: shown
            for name, shown in _PARAMETER_NAMES.items()
            for place in motion.places(name)
        }
        if motion.options.filter.empirical_acceleration != "none":
            names |= dict.fromkeys(motion.places("empirical"), "empirical acceleration")
        after = np.diag(self._smoothed.covariances[0]).copy()
        # The first node lies before a prior is widened, and nothing rests on one that is.
        for cause in ("prior", "radiation", "drag"):
            if self.chance_of(cause) > _LIKELY:
                after[np.arange(6) if cause == "prior" else motion.places(cause)] = 0.0
        return list(
            dict.fromkeys(name for i, name in names.items() if after[i] > _HELD**2 * before[i])
        )

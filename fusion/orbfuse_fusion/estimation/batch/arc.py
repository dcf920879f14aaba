"""An orbit as a function of the parameters that a batch fit estimates."""

import dataclasses
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics import propagator as forces
from orbfuse_fusion.dynamics.body import Body
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.earth.constants import EARTH_RADIUS_M
from orbfuse_fusion.estimation.batch.settings import BatchSettings
from orbfuse_fusion.estimation.chart import SIZE, Chart

ELEMENTS = slice(0, 6)
RADIATION, DRAG = 6, 7
COEFFICIENTS = slice(6, 8)

_MOST_DRAG_PIECES = 60
# Steps for the differences: far above rounding, and too small for the orbit's curve to show.
_ELEMENT_STEP_M, _SIZE_STEP_M = 0.5, 0.02
_RADIATION_STEP_M2_KG, _ACCELERATION_STEP_M_S2 = 1e-4, 1e-10


@dataclass(frozen=True, slots=True, eq=False)
class Path:
    """GCRF states (n, 6) and their partials by an arc's parameters (n, 6, size)."""

    states: Floats
    partials: Floats


class Arc:
    """The motion of one object over a span, outwards from an anchor time.

    The parameters are, in order: offsets in the chart of the anchor's state; CrA/m and CdA/m; an
    empirical acceleration, if asked for; CdA/m's departure in each piece of the span; and a GCRF
    correction to each manoeuvre in the span. A ``rough`` arc in low orbit leaves CrA/m at its
    prior, which brings the lanes down to the eight that cost no more than one.
    """

    def __init__(
        self,
        environment: Environment,
        body: Body,
        chart: Chart,
        anchor_tai_ns: int,
        span_tai_ns: tuple[int, int],
        settings: BatchSettings,
        rough: bool = False,
    ) -> None:
        first, last = min(span_tai_ns[0], anchor_tai_ns), max(span_tai_ns[1], anchor_tai_ns)
        self.chart, self.anchor_tai_ns = chart, anchor_tai_ns
        self.propagator = forces.Propagator(
            environment,
            chart.origin,
            first,
            last,
            body=body,
            empirical_axes="GCRF" if settings.empirical_acceleration == "inertial" else "RTN",
            cloud=True,
        )
        self.drag_edges_tai_ns = np.empty(0, dtype=np.int64)
        if self.propagator.has_drag:
            piece_ns = max(
                round(settings.drag_interval_h * 3600e9), (last - first) // _MOST_DRAG_PIECES
            )
            before, after = (first - anchor_tai_ns) // piece_ns, (last - anchor_tai_ns) // piece_ns
            self.drag_edges_tai_ns = anchor_tai_ns + piece_ns * np.arange(before, after + 2)
        self.manoeuvres = tuple(m for m in body.manoeuvres if first <= m.start_tai_ns <= last)
        self._kick_tai_ns = np.array([m.start_tai_ns for m in self.manoeuvres], dtype=np.int64)

        self.empirical = slice(8, 8 if settings.empirical_acceleration == "none" else 11)
        pieces = max(len(self.drag_edges_tai_ns) - 1, 0)
        self.drag_pieces = slice(self.empirical.stop, self.empirical.stop + pieces)
        self.kicks = slice(self.drag_pieces.stop, self.drag_pieces.stop + 3 * len(self.manoeuvres))
        self.size = self.kicks.stop

        steps = [_ELEMENT_STEP_M] * 6 + [_RADIATION_STEP_M2_KG, _drag_step_m2_kg(chart)]
        steps += [_ACCELERATION_STEP_M_S2] * 3
        steps[SIZE] = _SIZE_STEP_M
        varied = [True] * 6 + [self.propagator.has_radiation_pressure, self.propagator.has_drag]
        varied[RADIATION] &= not (rough and varied[DRAG] and chart.eccentricity < 0.1)
        self._varied = np.flatnonzero(varied + [self.empirical.stop > 8] * 3)
        self._steps = np.array(steps)[self._varied]

    def fly(self, parameters: Floats, tai_ns: Ints) -> Path:
        """Propagate to some times, in any order, with the partials."""
        first, last = min(tai_ns.min(), self.anchor_tai_ns), max(tai_ns.max(), self.anchor_tai_ns)
        marks = np.concatenate([self.drag_edges_tai_ns, self._kick_tai_ns]).clip(first, last)
        lanes = self._lanes(parameters, np.concatenate([tai_ns, marks]))
        partials = np.zeros((len(lanes), 6, self.size))
        partials[:, :, self._varied] = (lanes[:, 1:] - lanes[:, :1]).mT / self._steps
        at_times, at_marks = np.split(partials, [len(tai_ns)])
        at_edges, at_kicks = np.split(at_marks, [len(self.drag_edges_tai_ns)])
        if len(at_edges):
            self._add_drag_pieces(tai_ns, at_times, at_edges)
        for index, (time, at_kick) in enumerate(zip(self._kick_tai_ns, at_kicks, strict=True)):
            sign = (tai_ns > time) * 1.0 - (self.anchor_tai_ns > time)
            effect = at_times[:, :, ELEMENTS] @ np.linalg.inv(at_kick[:, ELEMENTS])[:, 3:]
            column = self.kicks.start + 3 * index
            at_times[:, :, column : column + 3] = sign[:, None, None] * effect
        return Path(lanes[: len(tai_ns), 0], at_times)

    def body(self, parameters: Floats, tai_ns: int) -> Body:
        """Return the body with its coefficients as they are at a time, or zero if negative."""
        body = self.propagator.body
        if self.propagator.has_radiation_pressure:
            body = dataclasses.replace(body, radiation_m2_kg=max(float(parameters[RADIATION]), 0.0))
        if self.propagator.has_drag:
            drag = parameters[DRAG] + parameters[self._drag_piece(tai_ns)]
            body = dataclasses.replace(body, drag_m2_kg=max(float(drag), 0.0))
        return body

    def turns(self, parameters: Floats, until_tai_ns: int) -> dict[int, Floats]:
        """Return by time, from the anchor on, the jumps of state, CrA/m and CdA/m, shape (8,)."""
        jumps: defaultdict[int, Floats] = defaultdict(lambda: np.zeros(8))
        starts, held = self.drag_edges_tai_ns[:-1].tolist(), 0.0
        for tai_ns, departure in zip(starts, parameters[self.drag_pieces], strict=True):
            jumps[max(tai_ns, self.anchor_tai_ns)][DRAG] += departure - held
            held = departure
        kicks = parameters[self.kicks].reshape(-1, 3)
        for tai_ns, kick in zip(self._kick_tai_ns.tolist(), kicks, strict=True):
            jumps[tai_ns][3:6] += kick
        return {t: jump for t, jump in jumps.items() if self.anchor_tai_ns <= t < until_tai_ns}

    def _drag_piece(self, tai_ns: int) -> int:
        """Return the parameter that holds CdA/m's departure just before a time."""
        piece = int(np.searchsorted(self.drag_edges_tai_ns, tai_ns)) - 1
        return self.drag_pieces.start + max(piece, 0)

    def _add_drag_pieces(self, tai_ns: Ints, partials: Floats, at_edges: Floats) -> None:
        """Split CdA/m's partial among the pieces, by variation of constants.

        Its effect up to any time equals some change of the anchor's elements. A piece accounts
        for the growth of that change between the piece's edges.
        """
        edges = self.drag_edges_tai_ns
        by_elements = partials[:, :, ELEMENTS]
        change = np.linalg.solve(at_edges[:, :, ELEMENTS], at_edges[:, :, DRAG, None])[:, :, 0]
        outward = np.sign(edges - self.anchor_tai_ns)
        passed = outward * (tai_ns[:, None] - edges) > 0
        same_side = outward * (tai_ns[:, None] - self.anchor_tai_ns) > 0
        to_edge = np.where(passed[:, None], by_elements @ change.T, partials[:, :, DRAG, None])
        partials[:, :, self.drag_pieces] = np.diff(to_edge * (same_side * outward)[:, None])

    def _lanes(self, parameters: Floats, tai_ns: Ints) -> Floats:
        """Return the states of the nominal lane and the varied ones, shape (n, lanes, 6)."""
        values = np.zeros((1 + len(self._varied), 11))
        values[:, : self.empirical.stop] = parameters[: self.empirical.stop]
        values[1 + np.arange(len(self._varied)), self._varied] += self._steps
        at_anchor = self.chart.states(values[:, ELEMENTS])
        coefficients = self.propagator.parameters(len(values))
        coefficients[:, forces.RADIATION] = values[:, RADIATION]
        coefficients[:, forces.EMPIRICAL] = values[:, 8:]
        kicks = parameters[self.kicks].reshape(-1, 3)
        breaks = np.unique([*self.drag_edges_tai_ns, *self._kick_tai_ns, self.anchor_tai_ns])

        # A leg holds the times after its earlier end, up to and including its later one.
        out = np.empty((len(tai_ns), len(values), 6))
        out[tai_ns == self.anchor_tai_ns] = at_anchor
        for way, end in ((1, int(tai_ns.max())), (-1, int(tai_ns.min()))):
            if way * (end - self.anchor_tai_ns) <= 0:
                continue
            ahead = (way * (breaks - self.anchor_tai_ns) > 0) & (way * (end - breaks) > 0)
            start, states = self.anchor_tai_ns, at_anchor.copy()
            for stop in [*breaks[ahead][::way].tolist(), end]:
                early, late = sorted((start, stop))
                kick = kicks[self._kick_tai_ns == early].sum(axis=0)
                coefficients[:, forces.DRAG] = values[:, DRAG]
                if len(self.drag_edges_tai_ns):
                    coefficients[:, forces.DRAG] += parameters[self._drag_piece(late)]
                rows = (tai_ns > early) & (tai_ns <= late)
                states[:, 3:] += kick * (way > 0)
                flown = self.propagator.propagate(
                    start, states, np.append(tai_ns[rows], stop), coefficients
                )
                out[rows], states, start = flown[:-1], flown[-1].copy(), stop
                states[:, 3:] -= kick * (way < 0)
            out[tai_ns == end] = states
        return out


def _drag_step_m2_kg(chart: Chart) -> float:
    """Return a step that grows as the air at perigee thins, so that it moves the orbit alike."""
    height_m = chart.length_m * (1 - chart.eccentricity) - EARTH_RADIUS_M
    return float(10 ** np.interp(height_m, [150e3, 400e3, 800e3, 1500e3], [-9, -6, -4, -2]))

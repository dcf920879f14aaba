"""From what is known beforehand to what the models take."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.dynamics.body import Body
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.ephemeris import Ephemeris
from orbfuse_fusion.dynamics.propagator import PropagatedTrajectory
from orbfuse_fusion.dynamics.sgp4 import Sgp4Trajectory
from orbfuse_fusion.dynamics.trajectory import Trajectory
from orbfuse_fusion.earth.grid import as_times
from orbfuse_fusion.estimation.inputs import Campaign, Prior
from orbfuse_fusion.measurements.geometry import Geometry, prepare
from orbfuse_fusion.measurements.table import Measurements


def prior_trajectory(
    prior: Prior, environment: Environment, first_tai_ns: int, last_tai_ns: int
) -> Trajectory:
    """Return the prior's orbit over a span, by the model that it was made for."""
    if prior.elements is not None:
        return Sgp4Trajectory(prior.elements, environment.earth)
    if prior.ephemeris is None:
        return PropagatedTrajectory(environment, prior.epoch_tai_ns, prior.state, prior.body)
    if any(
        segment.first_tai_ns <= first_tai_ns and last_tai_ns <= segment.last_tai_ns
        for segment in prior.ephemeris.segments
    ):
        return prior.ephemeris
    return _ExtendedEphemeris(prior.ephemeris, environment, prior.body)


@dataclass(frozen=True, eq=False)
class _ExtendedEphemeris:
    """An ephemeris where it reaches; elsewhere, propagated from the nearest end of a segment."""

    ephemeris: Ephemeris
    environment: Environment
    body: Body

    def states(self, tai_ns: ArrayLike) -> Floats:
        times = as_times(tai_ns)
        states = np.empty((len(times), 6))
        inside = self.ephemeris.covers(times)
        states[inside] = self.ephemeris.states(times[inside])
        ends = np.ravel([(s.first_tai_ns, s.last_tai_ns) for s in self.ephemeris.segments])
        nearest = ends[np.abs(times[:, None] - ends).argmin(axis=1)]
        for end in np.unique(nearest[~inside]).tolist():
            rows = ~inside & (nearest == end)
            start = self.ephemeris.states(end)[0]
            states[rows] = PropagatedTrajectory(self.environment, end, start, self.body).states(
                times[rows]
            )
        return states


def campaign_geometry(campaign: Campaign, table: Measurements | None = None) -> Geometry:
    """Prepare the campaign's measurements, or another table of its objects, for the model."""
    table = campaign.measurements if table is None else table
    offsets_m = np.zeros(len(table.object_ids))
    for index in np.unique(table.object):
        if prior := campaign.priors.get(table.object_ids[index]):
            offsets_m[index] = prior.centre_of_mass_offset_m
    return prepare(table, campaign.environment.earth, offsets_m)

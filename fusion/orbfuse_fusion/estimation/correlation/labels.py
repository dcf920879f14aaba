"""Whether tracks are of the objects that their labels name."""

import math

import numpy as np

from orbfuse_fusion.arrays import Ints
from orbfuse_fusion.estimation.correlation.assignment import Candidate, probabilities, ranked
from orbfuse_fusion.estimation.correlation.attributables import Attributables
from orbfuse_fusion.estimation.correlation.likelihood import compare
from orbfuse_fusion.estimation.correlation.orbits import Orbits
from orbfuse_fusion.estimation.correlation.screening import Pairs, in_slices, screen

# A label is this many times likelier to be right than to stand for any one close neighbour.
_LABEL_ODDS = 20.0
# A label is doubted for another object that is this probable. That costs only a wait.
DOUBTED = 0.9
# A track this near to its own object's orbit cannot fit another far better.
_PLAIN_SIGMAS = 4.0


@np.errstate(all="ignore")
def check_labels(
    tracks: Attributables, labels: Ints, own: Orbits, catalogue: Orbits
) -> dict[int, list[Candidate]]:
    """Return the candidates of each track that is not plainly its label's.

    Args:
        labels: Each track's row in the catalogue.
        own: That object's orbit for each, as it was before it had taken the track.
    """
    everything = np.arange(len(tracks))
    named = compare(tracks, everything, own, np.zeros(len(tracks)))
    if not len(odd := np.flatnonzero(~(named.sigmas < _PLAIN_SIGMAS))):
        return {}
    records = catalogue.records()
    pairs = Pairs.joined(
        [screen(tracks, some, catalogue, records) for some in in_slices(tracks, odd)]
    )
    pairs = pairs.take(pairs.orbit != labels[pairs.track])
    if not len(pairs):
        return {}
    others = compare(tracks, pairs.track, catalogue.take(pairs.orbit), pairs.lead_s)
    # The label also speaks for its object having gone further than its orbit allows.
    log_own = np.logaddexp(named.log_known, named.log_unknown) + math.log(_LABEL_ODDS)
    track, objects = np.append(everything, pairs.track), np.append(labels, pairs.orbit)
    log_known = np.append(log_own, np.where(others.fits, others.log_known, -np.inf))
    log_unknown = np.append(np.full(len(tracks), -np.inf), others.log_unknown)
    chances = probabilities(tracks, track, objects, log_known, log_unknown)
    found = ranked(track, objects, chances, np.append(named.sigmas, others.sigmas))
    return {track: found[track] for track in odd.tolist() if track in found}

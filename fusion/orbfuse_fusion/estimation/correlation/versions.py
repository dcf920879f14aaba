"""A catalogue as tracks improve it: each object's tracks, and a version of its orbit for each."""

from collections import defaultdict

import numpy as np

from orbfuse_fusion.arrays import Bools, Ints
from orbfuse_fusion.estimation.correlation.attributables import Attributables
from orbfuse_fusion.estimation.correlation.orbits import Orbits


class Versions:
    """The orbits of objects that are numbered from 0. A new object takes the next number.

    Attributes:
        records: SGP4's records of the `latest` orbits.
    """

    def __init__(self, catalogue: Orbits, tracks: Attributables) -> None:
        self._tracks, self._count = tracks, len(catalogue)
        self._orbits = Orbits.joined([catalogue, Orbits.blank(len(tracks))])
        self._latest, self.records = list(range(len(catalogue))), catalogue.records()
        self._versions = defaultdict[int, list[int]](list)
        self._taken = defaultdict[int, list[int]](list)

    def __len__(self) -> int:
        return len(self._latest)

    def latest(self) -> Orbits:
        """Return each object's orbit of the latest epoch."""
        return self._orbits.take(self._latest)

    def nearest(self, objects: Ints, tai_ns: Ints) -> Ints:
        """Return the version of each object's orbit that is nearest to a time.

        A catalogue's own orbit counts only until a track has tested it.
        """
        found, epochs = [], self._orbits.epoch_tai_ns
        for number, time in zip(objects.tolist(), tai_ns.tolist(), strict=True):
            own = self._versions.get(number) or [self._latest[number]]
            found.append(own[np.abs(epochs[own] - time).argmin()])
        return np.array(found, dtype=np.int64)

    def orbits(self, versions: Ints) -> Orbits:
        """Return the orbits of some versions."""
        return self._orbits.take(versions)

    def are_busy(self, objects: Ints, which: Ints) -> Bools:
        """Tell which objects have another track from the sensor and the time of theirs."""
        taken = [self._taken.get(number, []) for number in objects.tolist()]
        place = np.arange(len(taken)).repeat([len(own) for own in taken])
        others = np.array([track for own in taken for track in own], dtype=np.int64)
        at_once = self._tracks.start_tai_ns[others] <= self._tracks.stop_tai_ns[which[place]]
        at_once &= self._tracks.start_tai_ns[which[place]] <= self._tracks.stop_tai_ns[others]
        place, others = place[at_once], others[at_once]
        clash = self._tracks.exclude_each_other(which[place], others)
        return np.bincount(place[clash], minlength=len(taken)) > 0

    def add(self, objects: Ints, orbits: Orbits, tracks: list[list[int]]) -> None:
        """Give each of some objects a version, and the tracks that have led to it."""
        versions, epochs = self._count + np.arange(len(objects)), self._orbits.epoch_tai_ns
        self._orbits.put(versions, orbits)
        self._count += len(objects)
        rows = zip(objects.tolist(), versions.tolist(), orbits.records(), tracks, strict=True)
        for number, version, record, own in rows:
            if number == len(self):
                self._latest.append(version)
                self.records.append(record)
            if not self._versions[number] or epochs[version] >= epochs[self._latest[number]]:
                self._latest[number], self.records[number] = version, record
            self._versions[number].append(version)
            self._taken[number] += own

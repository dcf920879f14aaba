"""The segments of one pass, such as its angles and its ranges, as one track."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from orbfuse_fusion.arrays import Ints
from orbfuse_fusion.measurements.table import Measurements, Observable


def with_passes_joined(table: Measurements, family: Ints) -> Measurements:
    """Return a table whose tracks are whole passes, numbered from 0 in order of time.

    Two tracks are one pass if one sensor measured different things at the same time, and neither
    could go with another track instead. Those of one message go together first, and then those of
    the very same span. The pass takes the object of its first track.

    Args:
        family: For each object of the table. Only tracks within one are joined; none for -1.
    """
    order = np.lexsort((table.tai_ns, table.track))
    _, firsts, track = np.unique(table.track[order], return_index=True, return_inverse=True)
    first, last = order[firsts], order[np.append(firsts[1:], len(order)) - 1]
    kinds = np.bitwise_or.reduceat(
        1 << np.maximum(table.observable[order], Observable.AZEL), firsts
    )
    in_time = np.lexsort((table.line[first], table.sensor[first], table.tai_ns[first])).tolist()

    running = defaultdict[tuple[int, int], list[int]](list)
    partners = defaultdict[int, list[int]](list)
    for one in in_time:
        if (own := family[table.object[first[one]]]) >= 0:
            others = running[own, table.sensor[first[one]]]
            others[:] = [o for o in others if table.tai_ns[last[o]] >= table.tai_ns[first[one]]]
            for other in (o for o in others if not kinds[o] & kinds[one]):
                partners[one].append(other)
                partners[other].append(one)
            others.append(one)

    spans = np.column_stack([table.tai_ns[first], table.tai_ns[last]])
    for mark in (np.array(table.sources)[table.source[first]].tolist(), spans.tolist()):
        alike = {one: [o for o in own if mark[o] == mark[one]] for one, own in partners.items()}
        for one, own in partners.items():
            own[:] = alike[one] or [other for other in own if not alike[other]]

    def is_plain(one: int) -> bool:
        theirs = kinds[partners[one]]
        return bool(theirs.sum() == np.bitwise_or.reduce(theirs))

    head, number, count = np.arange(len(first)), np.full(len(first), -1), 0
    for one in in_time:
        earlier = (o for o in partners[one] if number[o] >= 0 and is_plain(o) and is_plain(one))
        if (mate := next(earlier, None)) is None:
            number[one], count = count, count + 1
        else:
            head[one], number[one] = head[mate], number[mate]
    tracks, objects = np.empty_like(order), np.empty_like(order)
    tracks[order], objects[order] = number[track], table.object[first[head[track]]]
    return replace(table, track=tracks, object=objects)

"""A TDM in KVN beside ccsds-ndm-py, from the file to arrays of times and values.

ccsds-ndm-py is written in Rust and keeps each epoch as text, so NumPy converts those for it.
"""

import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import orbfuse_ccsds as ccsds
from benchmarks.read_messages import RECORDS, tdm
from benchmarks.speed.contest import Agreement, Row, race

CASES = {f"A KVN TDM of {RECORDS:,} records": RECORDS, "… in 500 segments": RECORDS // 500}
UNIX_MJD, DAY_NS = 40_587, 86_400 * 10**9


def with_orbfuse(path):
    parts = [segment.records for segment in ccsds.read_file(path).messages[0].segments]
    return [((one.epochs.mjd - UNIX_MJD) * DAY_NS + one.epochs.ns, one.value) for one in parts]


def with_ndm(path):
    import ccsds_ndm

    parts = [segment.data.observations for segment in ccsds_ndm.from_file(str(path)).body.segments]
    return [
        (
            np.array([record.epoch for record in one], dtype="datetime64[ns]").view(np.int64),
            np.array([record.value for record in one]),
        )
        for one in parts
    ]


def differences(ours, theirs):
    pairs = zip(ours, theirs, strict=True)
    return sum(int(((a[0] != b[0]) | (a[1] != b[1])).sum()) for a, b in pairs)


def run():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "tracking.tdm"
        entrants = {"orbfuse": partial(with_orbfuse, path)}
        if find_spec("ccsds_ndm"):
            entrants["ccsds-ndm-py"] = partial(with_ndm, path)
        else:
            yield "Left out: ccsds-ndm-py is not installed; the extra `peers` has it."
        for work, per_segment in CASES.items():
            path.write_text(ccsds.write(tdm(RECORDS, per_segment), "kvn").text)
            seconds, answers = race(entrants)
            if len(entrants) == 1:
                yield Row(work, seconds["orbfuse"])
            else:
                apart = Agreement(differences(*answers.values()), 0, "records")
                yield Row(
                    work, seconds["orbfuse"], "ccsds-ndm-py", seconds["ccsds-ndm-py"], 1, apart
                )

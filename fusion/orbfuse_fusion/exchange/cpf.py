"""An orbit as a laser station takes it: the ILRS Consolidated Prediction Format, version 2."""

import re
from datetime import datetime

import numpy as np

from orbfuse_ccsds.foreign.tle import LETTERS
from orbfuse_fusion.dynamics.trajectory import Trajectory
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.time import SECOND_NS, format_utc, from_tai_ns
from orbfuse_fusion.estimation.grid import natural_step_s
from orbfuse_fusion.estimation.inputs import Identity
from orbfuse_fusion.exchange.provenance import marks_of

_SOURCE = "ORB"
# A station interpolates with ten points, so it needs five beyond each end.
_MARGIN_STEPS = 5
_DESIGNATOR = re.compile(rf"\d\d(\d\d)-(\d{{3}})([{LETTERS}]{{1,2}})")


def to_cpf(
    identity: Identity,
    trajectory: Trajectory,
    earth: Earth,
    span_tai_ns: tuple[int, int],
    *,
    made: datetime,
    has_reflector: bool,
) -> str:
    """Return ITRF positions of the centre of mass over a span, at round times of UTC."""
    first, last = span_tai_ns
    step_s = round(natural_step_s(trajectory.states(np.array([first]))[0]))
    step_ns = step_s * SECOND_NS
    first -= int(from_tai_ns(first, "UTC")[1]) % step_ns + _MARGIN_STEPS * step_ns
    tai_ns = np.arange(first, last + (_MARGIN_STEPS + 1) * step_ns, step_ns)
    positions_m = earth.from_gcrf("ITRF", tai_ns, trajectory.states(tai_ns))[:, :3]
    name = re.sub(r"[^a-z0-9]", "", (identity.name or identity.id).lower())[:10] or "unnamed"
    ends = " ".join(re.sub(r"[-T:]", " ", format_utc(time, 0)) for time in tai_ns[[0, -1]])
    ids = f"{_ilrs_id(identity.designator)} 9999 {identity.catalogue_number or 99_999_999}"
    marking = " ".join(marks_of(identity).classification.split())
    lines = [
        f"H1 CPF 2 {_SOURCE} {made:%Y %m %d %H %j} 01 {name}",
        f"H2 {ids} {ends} {step_s} 1 {int(has_reflector)} 0 0 0 1",
        "H9",
        *([f"00 {marking}"] if marking else ()),
    ]
    lines += (
        f"10 0 {mjd} {of_day / SECOND_NS:12.6f} 0 {x:17.3f} {y:17.3f} {z:17.3f}"
        for mjd, of_day, (x, y, z) in zip(*from_tai_ns(tai_ns, "UTC"), positions_m, strict=True)
    )
    return "\n".join([*lines, "99", ""])


def _ilrs_id(designator: str) -> str:
    """Return ``9207002`` for ``1992-070B``, and nines for what has no such form."""
    if match := _DESIGNATOR.fullmatch(designator):
        piece = 0
        for letter in match[3]:
            piece = len(LETTERS) * piece + LETTERS.index(letter) + 1
        if piece < 100:
            return f"{match[1]}{match[2]}{piece:02}"
    return "9999999"

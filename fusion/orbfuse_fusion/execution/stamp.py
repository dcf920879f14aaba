"""What must be the same on two machines for a task to give the same result on both.

A gravity file, space weather and fetched Earth orientation are not listed: they travel in the task.
"""

import hashlib
import sys
from functools import cache
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from orbfuse_fusion.earth.leap_seconds import leap_seconds

_PACKAGES = ("orbfuse_ccsds", "orbfuse_fusion", "orbfuse_server")
_LIBRARIES = ("astropy-iers-data", "numba", "numpy", "pyerfa", "pymsis", "scipy", "sgp4")


@cache
def stamp() -> dict[str, str]:
    """Return this installation's version of each thing that bears on a result."""
    leaps = leap_seconds()
    return {
        "Python": f"{sys.version_info.major}.{sys.version_info.minor}",
        "orbfuse": f"{version('orbfuse')} (build {_build()})",
        **{name: version(name) for name in _LIBRARIES},
        "leap seconds": f"up to MJD {leaps.mjd[-1]}",
    }


def _build() -> str:
    """Name the code itself, since two checkouts of one version may differ."""
    digest = hashlib.sha256()
    for package in _PACKAGES:
        found = find_spec(package)
        assert found is not None and found.origin is not None
        for path in sorted(Path(found.origin).parent.rglob("*.py"), key=Path.as_posix):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:8]

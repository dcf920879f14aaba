"""Space surveillance data exchange and fusion.

The public API is what this package, `orbfuse.client` and `orbfuse_ccsds` export. Each name is
imported on first use, so that a program which only talks to a server loads no numerical code.
"""

import importlib
from typing import TYPE_CHECKING

from orbfuse_ccsds.errors import OrbfuseError

if TYPE_CHECKING:
    from orbfuse._api._result import Result
    from orbfuse._api._states import States
    from orbfuse._api.associate import associate
    from orbfuse._api.convert import convert
    from orbfuse._api.data import data_status, update_data
    from orbfuse._api.detect import detect
    from orbfuse._api.fuse import fuse
    from orbfuse._api.interferometry import interferometry, synthetic_visibilities
    from orbfuse._api.iod import iod
    from orbfuse._api.lightcurve import lightcurve, synthetic_curve
    from orbfuse._api.orbit import Orbit, load
    from orbfuse._api.passes import passes
    from orbfuse._api.propagate import propagate
    from orbfuse._api.radar import radar_simulate, radar_study
    from orbfuse._api.reentry import reentry
    from orbfuse._api.refine import refine
    from orbfuse._api.residuals import residuals
    from orbfuse._api.simulate import simulate
    from orbfuse._api.validate import validate
    from orbfuse.client import Client
    from orbfuse_fusion.execution.cluster import Cluster

_HOMES = {
    "Client": "orbfuse.client",
    "Cluster": "orbfuse_fusion.execution.cluster",
    "Orbit": "orbfuse._api.orbit",
    "Result": "orbfuse._api._result",
    "States": "orbfuse._api._states",
    "associate": "orbfuse._api.associate",
    "convert": "orbfuse._api.convert",
    "data_status": "orbfuse._api.data",
    "detect": "orbfuse._api.detect",
    "fuse": "orbfuse._api.fuse",
    "interferometry": "orbfuse._api.interferometry",
    "iod": "orbfuse._api.iod",
    "lightcurve": "orbfuse._api.lightcurve",
    "load": "orbfuse._api.orbit",
    "passes": "orbfuse._api.passes",
    "propagate": "orbfuse._api.propagate",
    "radar_simulate": "orbfuse._api.radar",
    "radar_study": "orbfuse._api.radar",
    "reentry": "orbfuse._api.reentry",
    "refine": "orbfuse._api.refine",
    "residuals": "orbfuse._api.residuals",
    "simulate": "orbfuse._api.simulate",
    "synthetic_curve": "orbfuse._api.lightcurve",
    "synthetic_visibilities": "orbfuse._api.interferometry",
    "update_data": "orbfuse._api.data",
    "validate": "orbfuse._api.validate",
}

__all__ = [
    "Client",
    "Cluster",
    "OrbfuseError",
    "Orbit",
    "Result",
    "States",
    "associate",
    "convert",
    "data_status",
    "detect",
    "fuse",
    "interferometry",
    "iod",
    "lightcurve",
    "load",
    "passes",
    "propagate",
    "radar_simulate",
    "radar_study",
    "reentry",
    "refine",
    "residuals",
    "simulate",
    "synthetic_curve",
    "synthetic_visibilities",
    "update_data",
    "validate",
]


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'orbfuse' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__]

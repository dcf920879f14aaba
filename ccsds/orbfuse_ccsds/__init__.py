"""CCSDS navigation data messages, and the formats next to them, read and written.

Each name is imported on first use, so that `errors`, which every command needs, loads no NumPy.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from orbfuse_ccsds.epochs import Epoch, Epochs
    from orbfuse_ccsds.errors import MessageError, OrbfuseError, Problem
    from orbfuse_ccsds.messages import Message
    from orbfuse_ccsds.messages.common import (
        Covariance,
        Header,
        OemCovariance,
        OrbitMetadata,
        SpacecraftParameters,
        StateVector,
        UserDefined,
    )
    from orbfuse_ccsds.messages.notes import Notes
    from orbfuse_ccsds.messages.ocm import (
        Ocm,
        OcmCovariances,
        OcmManoeuvres,
        OcmMetadata,
        OcmTrajectory,
    )
    from orbfuse_ccsds.messages.ocm_context import OcmDetermination, OcmPerturbations, OcmPhysical
    from orbfuse_ccsds.messages.oem import Oem, OemMetadata, OemSegment, OemStates
    from orbfuse_ccsds.messages.omm import MeanElements, Omm, OmmMetadata, TleParameters
    from orbfuse_ccsds.messages.opm import KeplerianElements, Manoeuvre, Opm
    from orbfuse_ccsds.messages.rdm import (
        AtmosphericReentry,
        GroundImpact,
        OdParameters,
        Rdm,
        RdmMetadata,
        RdmSpacecraftParameters,
    )
    from orbfuse_ccsds.messages.tdm import Tdm, TdmMetadata, TdmRecords, TdmSegment
    from orbfuse_ccsds.reading import Reading, read_bytes, read_file
    from orbfuse_ccsds.writing import Writing, write

_HOMES = {
    "AtmosphericReentry": "messages.rdm",
    "Covariance": "messages.common",
    "Epoch": "epochs",
    "Epochs": "epochs",
    "GroundImpact": "messages.rdm",
    "Header": "messages.common",
    "KeplerianElements": "messages.opm",
    "Manoeuvre": "messages.opm",
    "MeanElements": "messages.omm",
    "Message": "messages",
    "MessageError": "errors",
    "Notes": "messages.notes",
    "Ocm": "messages.ocm",
    "OcmCovariances": "messages.ocm",
    "OcmDetermination": "messages.ocm_context",
    "OcmManoeuvres": "messages.ocm",
    "OcmMetadata": "messages.ocm",
    "OcmPerturbations": "messages.ocm_context",
    "OcmPhysical": "messages.ocm_context",
    "OcmTrajectory": "messages.ocm",
    "OdParameters": "messages.rdm",
    "Oem": "messages.oem",
    "OemCovariance": "messages.common",
    "OemMetadata": "messages.oem",
    "OemSegment": "messages.oem",
    "OemStates": "messages.oem",
    "Omm": "messages.omm",
    "OmmMetadata": "messages.omm",
    "Opm": "messages.opm",
    "OrbfuseError": "errors",
    "OrbitMetadata": "messages.common",
    "Problem": "errors",
    "Rdm": "messages.rdm",
    "RdmMetadata": "messages.rdm",
    "RdmSpacecraftParameters": "messages.rdm",
    "Reading": "reading",
    "SpacecraftParameters": "messages.common",
    "StateVector": "messages.common",
    "Tdm": "messages.tdm",
    "TdmMetadata": "messages.tdm",
    "TdmRecords": "messages.tdm",
    "TdmSegment": "messages.tdm",
    "TleParameters": "messages.omm",
    "UserDefined": "messages.common",
    "Writing": "writing",
    "read_bytes": "reading",
    "read_file": "reading",
    "write": "writing",
}

__all__ = [
    "AtmosphericReentry",
    "Covariance",
    "Epoch",
    "Epochs",
    "GroundImpact",
    "Header",
    "KeplerianElements",
    "Manoeuvre",
    "MeanElements",
    "Message",
    "MessageError",
    "Notes",
    "Ocm",
    "OcmCovariances",
    "OcmDetermination",
    "OcmManoeuvres",
    "OcmMetadata",
    "OcmPerturbations",
    "OcmPhysical",
    "OcmTrajectory",
    "OdParameters",
    "Oem",
    "OemCovariance",
    "OemMetadata",
    "OemSegment",
    "OemStates",
    "Omm",
    "OmmMetadata",
    "Opm",
    "OrbfuseError",
    "OrbitMetadata",
    "Problem",
    "Rdm",
    "RdmMetadata",
    "RdmSpacecraftParameters",
    "Reading",
    "SpacecraftParameters",
    "StateVector",
    "Tdm",
    "TdmMetadata",
    "TdmRecords",
    "TdmSegment",
    "TleParameters",
    "UserDefined",
    "Writing",
    "read_bytes",
    "read_file",
    "write",
]


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'orbfuse_ccsds' has no attribute {name!r}")
    return getattr(importlib.import_module(f"orbfuse_ccsds.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__]

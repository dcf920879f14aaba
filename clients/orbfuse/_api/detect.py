"""``orbfuse.detect``."""

import io
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from orbfuse._api._arguments import checked
from orbfuse._api._files import (
    PathLike,
    load_environment,
    load_inputs,
    load_messages,
    load_sensors,
    load_settings,
)
from orbfuse._api._folder import write_folder
from orbfuse._values import Config, Data, Document, File, files_of, only
from orbfuse_ccsds import MessageError, OrbfuseError, Problem, Tdm, write
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.exchange.file_names import file_stems
from orbfuse_fusion.exchange.markings import highest, marking_of
from orbfuse_fusion.exchange.provenance import Marks, with_marks
from orbfuse_fusion.jobs import detect as job
from orbfuse_fusion.jobs.iod import NO_PRIOR_REASONS
from orbfuse_fusion.jobs.per_beam import detect_in_tdm
from orbfuse_fusion.planning.stations import station_named
from orbfuse_fusion.radar.beams import Spectrograms
from orbfuse_fusion.radar.recording import KEYS, read_recording
from orbfuse_fusion.toml_file import nearest

_ARRAY_FILES = (b"PK\x03\x04", b"\x89HDF")


@checked
def detect(
    recording: object,
    *,
    sensors: Data,
    ranging: Data = None,
    object_id: str | None = None,
    out: PathLike | None = None,
    config: Config = None,
) -> dict[str, Any]:
    """Find the echoes in a radar's recording, and return what ``--json`` prints.

    Args:
        recording: Spectrograms as NPZ, HDF5 or a mapping of arrays; or a TDM with a segment a beam.
        ranging: TDM files of the ranging channel.
        object_id: What to call the strongest echo.
        out: A folder for ``echoes.tdm``, ``echoes.csv`` and the plots.
    """
    if object_id is not None and not (object_id.isprintable() and object_id.strip()):
        raise OrbfuseError("OBJECT_INVALID", "The object's name is not plain text", "Give another")
    arrays = recording if isinstance(recording, Mapping) else None
    path = only(files_of(recording if arrays is None else b"", "recording"), "recording")
    settings, warnings = load_settings(config), list[Problem]()
    sites, environment = load_sensors(sensors, warnings), load_environment(settings)
    table, sources = None, [Path(path.name).name]
    if ranging:
        inputs = load_inputs(ranging, sensors=sensors, config=settings, need_priors=False)[0]
        warnings += [
            w for w in inputs.warnings if w not in warnings and w.reason not in NO_PRIOR_REASONS
        ]
        table, sources = inputs.unmatched, sources + [Path(name).name for name in inputs.sources]
    if tdms := _tracking_in(path, warnings) if arrays is None else []:
        echoes = detect_in_tdm(
            tdms, sites, table, settings, environment, label=object_id, warnings=warnings
        )
    else:
        data = read_recording(_arrays(path, arrays, warnings), str(path))
        station = station_named(sites, data.receiver)
        echoes = job.detect(
            data, station, table, settings.detect, label=object_id, warnings=warnings
        )
    if out is not None:
        marking = highest(map(marking_of, [*tdms, *load_messages(ranging, [])]))
        marks = Marks(originator=settings.products.originator, classification=marking)
        write_folder(Path(out), "detect", _files(echoes, environment.earth, sources, marks))
    return job.summarise_echoes(echoes)


def _files(echoes: job.Echoes, earth: Earth, sources: list[str], marks: Marks) -> dict[str, str]:
    from orbfuse_fusion.report.radar_plots import echo_plot, track_plot

    files, signal = {}, echoes.recording.signal
    if echoes.found:
        files["echoes.tdm"] = write(with_marks(job.echoes_tdm(echoes, earth, sources), marks)).text
        files["echoes.csv"] = job.echoes_csv(echoes)
    hits = None
    if echoes.detection and isinstance(signal, Spectrograms):
        hits = signal.tai_ns[echoes.detection.hits[0]], signal.offset_hz[echoes.detection.hits[1]]
    named: dict[str, job.Found] = {}
    for number, found in enumerate(echoes.found, 1):
        named[found.label + f"-{number}" * (found.label in named)] = found
    lines = {name: found.echo for name, found in named.items()}
    times = np.unique(np.concatenate([signal.tai_ns, *(echo.tai_ns for echo in lines.values())]))
    files["echoes.svg"] = echo_plot(times, lines, hits, title=f"Echoes at {echoes.station.id}")
    stems = file_stems(named)
    for name, found in named.items():
        if found.track and found.beams:
            plot = track_plot(found.beams, found.echo, found.track, title=f"Track of {found.label}")
            files[f"{stems[name]}.track.svg"] = plot
    return files


def _tracking_in(path: File, warnings: list[Problem]) -> list[Tdm]:
    """Return a file's TDMs; none if it holds arrays, or nothing that can be read."""
    with _opened(path) as file:
        if file.read(4) in _ARRAY_FILES:
            return []
    try:
        return [message for message in load_messages(path, warnings) if isinstance(message, Tdm)]
    except MessageError as error:
        if error.problem.reason != "FORMAT_UNKNOWN":
            raise
        return []


def _opened(file: File) -> BinaryIO:
    return io.BytesIO(file.data) if isinstance(file, Document) else file.open("rb")


def _read_arrays(path: File) -> tuple[list[str], dict[str, Any]]:
    """Return all a file's names, and its known arrays: in HDF5, the root's or its attributes."""
    with _opened(path) as file:
        is_archive = file.read(2) == b"PK"
    source = path if isinstance(path, Path) else _opened(path)
    try:
        if is_archive:
            with np.load(source, allow_pickle=False) as archive:
                return list(archive), {name: archive[name] for name in KEYS if name in archive}
        import h5py

        with h5py.File(source, "r") as root:
            arrays = {name: root.attrs[name] for name in KEYS if name in root.attrs}
            return [*root, *root.attrs], arrays | {n: root[n][()] for n in KEYS if n in root}
    except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
        cause = "The file is not a whole NPZ or HDF5 file of plain arrays"
        raise MessageError(
            "FORMAT_UNKNOWN", cause, "See the layout in docs/radar.md", str(path)
        ) from None
    except MemoryError:
        cause = "The recording does not fit in memory"
        raise MessageError("FILE_TOO_LARGE", cause, "Cut it into shorter ones", str(path)) from None


def _arrays(path: File, given: Mapping[str, Any] | None, warnings: list[Problem]) -> dict[str, Any]:
    """Return a recording's arrays by name, and warn of the names that look misspelt."""
    if given is None:
        names, arrays = _read_arrays(path)
    else:
        names, arrays = [*map(str, given)], {n: np.asarray(given[n]) for n in KEYS if n in given}
    for name in names:
        if name not in KEYS and (meant := nearest(name, [k for k in KEYS if k not in arrays])):
            cause, remedy = f"{name} is not used", f"Call it {meant}, if that is meant"
            warnings.append(
                Problem(reason="KEY_UNUSED", cause=cause, remedy=remedy, source=str(path))
            )
    return arrays

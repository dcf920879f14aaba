"""What `refine` and `fuse` return."""

import json
import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.jobs.products import Format, object_product, products
from orbfuse_fusion.jobs.result import JobResult
from orbfuse_fusion.jobs.summary import summarise


class Result:
    """Orbits, residuals and what was found about the sensors."""

    def __init__(self, result: JobResult, earth: Earth) -> None:
        self._result, self._earth = result, earth

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The content of ``summary.json``."""
        return summarise(self._result)

    def product(self, object_id: str | int, format: Format) -> str:
        """Return an object's ``tle``, ``omm``, ``opm`` or ``oem``, as `write` writes it."""
        if str(object_id) not in self._result.objects:
            cause = f"The result has no object {object_id}"
            raise OrbfuseError("OBJECT_UNKNOWN", cause, 'Use a key of summary["objects"]')
        return object_product(self._result, str(object_id), format, self._earth)

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write each object's files, ``residuals.csv``, ``summary.json`` and ``report.html``."""
        from orbfuse_fusion.report.html import render

        out = Path(folder)
        out.mkdir(parents=True, exist_ok=True)
        for name, text in products(self._result, self._earth):
            write_whole(out / name, text)
        write_whole(
            out / "summary.json", json.dumps(self.summary, indent=2, allow_nan=False) + "\n"
        )
        write_whole(out / "report.html", render(self._result))


def writer(folder: str | os.PathLike[str] | None) -> Callable[[str, str], None] | None:
    """Return what writes a job's files into a folder as they become ready, if there is one."""
    if folder is None:
        return None

    def write(name: str, text: str) -> None:
        Path(folder).mkdir(parents=True, exist_ok=True)
        write_whole(Path(folder, name), text)

    return write


def write_whole(path: Path, text: str) -> None:
    """Write a file so that a reader, or a crash, never meets half of it."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)

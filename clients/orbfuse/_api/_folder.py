"""Writing generated files into a folder that may hold the user's own.

Each command keeps a hidden record of the digests of what it wrote. Only a file that still has
its digest is ever replaced or removed.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path

from orbfuse_ccsds.errors import OrbfuseError


def check_folder(folder: Path, command: str, names: Iterable[str]) -> None:
    """Refuse if writing these files would destroy one that was not generated, or was edited."""
    record = _recorded(_record_path(folder, command))
    for name in names:
        if (path := folder / name).exists() and not _is_ours(path, record.get(name, [])):
            raise OrbfuseError(
                reason="FILE_IN_THE_WAY",
                cause="This would be overwritten, but it is yours or has been edited",
                remedy="Move it away, or choose another folder with --out",
                source=str(path),
            )


def write_folder(folder: Path, command: str, files: Mapping[str, str | bytes]) -> None:
    """Write files by relative name, in place of the untouched files of an earlier run."""
    check_folder(folder, command, files)
    record = _record_path(folder, command)
    earlier = _recorded(record)
    digests = {name: [_digest(_bytes(text))] for name, text in files.items()}
    folder.mkdir(parents=True, exist_ok=True)
    # Both runs' files are on record meanwhile, so that an interrupted run can be repeated.
    both = {name: earlier.get(name, []) + digests.get(name, []) for name in earlier | digests}
    record.write_bytes(json.dumps(both).encode())
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(_bytes(text))
    for name in earlier.keys() - files.keys():
        path = folder / name
        if path.resolve().is_relative_to(folder.resolve()) and _is_ours(path, earlier[name]):
            path.unlink()
    record.write_bytes(json.dumps(digests).encode())


def _is_ours(path: Path, digests: list[str]) -> bool:
    """Tell whether a file is as it was written. An empty one has nothing to lose."""
    return path.is_file() and (not (data := path.read_bytes()) or _digest(data) in digests)


def _bytes(content: str | bytes) -> bytes:
    return content.encode() if isinstance(content, str) else content


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _record_path(folder: Path, command: str) -> Path:
    return folder / f".orbfuse-{command}.json"


def _recorded(record: Path) -> dict[str, list[str]]:
    try:
        return {name: list(digests) for name, digests in json.loads(record.read_bytes()).items()}
    except (OSError, ValueError, TypeError, AttributeError):
        return {}

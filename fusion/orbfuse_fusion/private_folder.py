"""A place for caches, for a user who can write neither to the install nor to a home."""

import os
import tempfile
from pathlib import Path


def private_temporary_folder(purpose: str) -> str:
    """Return this user's own lasting folder among the temporary files, or raise ``OSError``."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    folder = Path(tempfile.gettempdir()) / f"orbfuse-{purpose}-{user}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    # Cached kernels are code, so nobody else may be able to write them.
    if status.st_uid != user or (os.name == "posix" and status.st_mode & 0o077):
        raise PermissionError(folder)
    return str(folder)

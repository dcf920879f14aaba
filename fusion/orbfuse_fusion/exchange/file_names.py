"""File names for objects, whatever their ids hold."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterable

_LONGEST = 80
_DEVICES = re.compile(r"CON|PRN|AUX|NUL|COM\d|LPT\d", re.IGNORECASE)


def file_stems(object_ids: Iterable[str]) -> dict[str, str]:
    """Return for each id a name that is safe and its own, also where letter case does not count."""
    stems = {name: _safe(name) for name in object_ids}
    claims = Counter(stem.lower() for stem in stems.values())
    return {
        name: stem if claims[stem.lower()] == 1 else f"{stem}-{_digest(name)}"
        for name, stem in stems.items()
    }


def _safe(name: str) -> str:
    stem = re.sub(r"[^A-Za-z0-9_+-]+", "_", name).strip("_-")[:_LONGEST]
    return stem if stem and not _DEVICES.fullmatch(stem) else f"object-{_digest(name)}"


def _digest(name: str) -> str:
    return hashlib.sha256(name.encode(errors="replace")).hexdigest()[:10]

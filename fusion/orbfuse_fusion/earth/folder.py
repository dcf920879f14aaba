"""Where ``orbfuse data update`` keeps the tables that it fetches."""

import os
from pathlib import Path

ORIENTATION_FILE = "finals2000A.all"
LEAP_SECONDS_FILE = "Leap_Second.dat"
SPACE_WEATHER_FILE = "SW-All.csv"


def tables_folder() -> Path:
    """Return ``ORBFUSE_TABLES``, or else a folder among the user's application data."""
    if chosen := os.environ.get("ORBFUSE_TABLES"):
        return Path(chosen)
    base = os.environ.get("XDG_DATA_HOME") or os.environ.get("LOCALAPPDATA")
    # Unlike pathlib's, this expansion does not fail for an account with no home.
    return Path(base or os.path.expanduser("~/.local/share")) / "orbfuse" / "tables"  # noqa: PTH111


def fetched_table(name: str) -> Path | None:
    """Return the path of a table if it has been fetched."""
    path = tables_folder() / name
    return path if os.access(path, os.R_OK) else None

"""Print an object's next few TLEs as they are published. A file keeps the place between runs.

ORBFUSE_TOKEN=... python consumer.py OBJECT CURSOR_FILE COUNT
"""

import sys
from itertools import islice
from pathlib import Path

from orbfuse.client import Client

object_id, place, count = sys.argv[1], Path(sys.argv[2]), int(sys.argv[3])

with Client() as client:
    cursor = place.read_text() if place.exists() else "0"
    for response in islice(client.watch(cursor, objects=[object_id]), count):
        print(f"version {response.orbit.version}, {response.orbit.status}")
        print(response.orbit.tle, end="", flush=True)
        place.write_text(response.cursor)

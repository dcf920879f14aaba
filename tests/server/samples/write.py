"""Write a sample of the store's current format: python -m tests.server.samples.write

Run it once for each new migration. The samples of earlier formats are never written again.
"""

import lzma
import tempfile
from pathlib import Path

from alembic.script import ScriptDirectory

from orbfuse.client import Client
from orbfuse_server.store.database import migration_config
from orbfuse_server.store.schema import earth_tables
from tests.server import support

if __name__ == "__main__":
    head = ScriptDirectory.from_config(migration_config()).get_current_head()
    options = {
        "tables": {"filter": {"prediction_hours": 1, "output_step_s": 900}},
        "smoothing_days": 0.1,
    }
    with (
        tempfile.TemporaryDirectory() as folder,
        support.running(Path(folder), ephemeris_versions=1, **options) as (server, client),
    ):
        support.load(client, support.network(hours=18, geostationary=1, revisit_s=14_400))
        client.restart_arc("90002", "2024-03-01")
        client.wait()
        with client.stream("night") as stream:
            stream.send(support.range_batch(object_id="stranger"))
        with server.hub.store.write() as connection:  # Large, and the same in every store.
            connection.execute(earth_tables.delete())
        with Client(server.address, client.create_token("administrator").secret) as closed:
            closed.backup(Path(folder, "backup"))
        with Path(__file__).with_name(f"format-{head}.sqlite.xz").open("xb") as sample:
            sample.write(lzma.compress(Path(folder, "backup").read_bytes()))

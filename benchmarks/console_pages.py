"""How long the console's lists take with 1,000 objects and with 10,000.

Run: python -m benchmarks.console_pages

The objects arrive as one file of element sets. Each is then given a copy of one fused orbit and a
message of its own, which spares fusing them. The last hundred are stale, so that their filter has
to look furthest, and a hundred throughout have manoeuvred.
"""

import re
import statistics
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from datetime import UTC, datetime
from http.client import HTTPConnection
from pathlib import Path

from sqlalchemy import insert, select, update

from orbfuse_api.v1.messages_pb2 import PushMessageRequest
from orbfuse_server.service.access import authenticate
from orbfuse_server.service.messages import push_message
from orbfuse_server.store.folder import open_store
from orbfuse_server.store.schema import jobs, messages, objects, orbits
from tests.server.support import load, network
from tests.server.web.support import catalogue_text, console

SIZES, ROUNDS = (1000, 10_000), 41
PAGES = ["/objects", "last", "/objects?q=SAT+777", "/objects?q=SAT", "/objects?show=stale"]
PAGES += ["/objects?show=manoeuvred", "/objects?sort=sigma", "/sensors", "/messages", "/"]


def fill(folder, count):
    with console(folder) as (server, client, _):
        load(client, network())
        hub = server.hub
    with closing(open_store(folder, 10)) as hub.store:
        push_message(authenticate(hub, "", ""), PushMessageRequest(content=catalogue_text(count)))
        with hub.store.write() as connection:
            orbit, message = (
                dict(connection.execute(select(t).order_by(t.c.id.desc())).first()._mapping)
                for t in (orbits, messages)
            )
            del orbit["id"], message["id"]
            new = select(objects.c.id).where(objects.c.version == 0).order_by(objects.c.sort_key)
            for place, number in enumerate(connection.scalars(new).all()):
                stale = place >= count - 100
                epoch = orbit["epoch"] if stale else f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%S}"
                copy = orbit | {"object": number, "version": 1, "epoch": epoch}
                latest = connection.scalar(insert(orbits).returning(orbits.c.id), copy)
                concern = "manoeuvred" if place % (count // 100) == 0 else None
                change = {"orbit": latest, "version": 1, "epoch": epoch, "concern": concern}
                connection.execute(update(objects).where(objects.c.id == number), change)
            connection.execute(insert(messages), [message] * count)
            connection.execute(update(jobs).values(state="succeeded"))


def fetch(connection, path):
    began = time.process_time()
    connection.request("GET", path)
    response = connection.getresponse()
    text = response.read().decode()
    assert response.status == 200, text
    return time.process_time() - began, text


def last_full_page(connection):
    path = previous = "/objects"
    while found := re.search(r'rel="next" href="([^"]*)"', fetch(connection, path)[1]):
        previous, path = path, found[1]
    return previous


def main():
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        connections = []
        for size in SIZES:
            fill(Path(folder, str(size)), size)
        for size in SIZES:
            server, _, _ = stack.enter_context(console(Path(folder, str(size))))
            connections.append(HTTPConnection(server.url.removeprefix("http://")))
        ratios = []
        for page in PAGES:
            paths = [last_full_page(one) if page == "last" else page for one in connections]
            for one in connections:
                one.close()  # The server may have closed it for being idle.
            rounds = [list(map(fetch, connections, paths)) for _ in range(ROUNDS)]
            few, many = (statistics.median(r[side][0] for r in rounds) for side in (0, 1))
            ratios.append(many / few)
            print(f"{page:26} {few * 1e3:5.1f} ms {many * 1e3:5.1f} ms  x {ratios[-1]:.2f}")
    sys.exit(max(ratios) > 2)


if __name__ == "__main__":
    main()

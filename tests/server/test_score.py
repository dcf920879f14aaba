"""The standing score."""

from dataclasses import replace

import pytest
from sqlalchemy import insert, select, update

from orbfuse_api.plain import plain
from orbfuse_fusion.earth.time import parse_utc
from orbfuse_server.fusion import blobs
from orbfuse_server.store import schema
from tests.server.support import (
    as_file,
    network,
    prepare,
    range_tdm,
    running,
    segments_of,
    tle,
)


def passes_of(object_id):
    """Return the segments of each pass in turn: its angles, and its ranges."""
    found = {}
    for segment in segments_of(network(hours=14)):
        sensor, name = (segment.metadata.participants[index] for index in (1, 2))
        if name == object_id:
            found.setdefault((sensor, segment.records.epochs.texts()[0]), []).append(segment)
    return list(found.values())


def push(client, passes):
    names = [client.push(as_file(segment)).message.name for own in passes for segment in own]
    client.wait()
    return names


def test_each_pass_counts_once_against_an_orbit_from_before_it(tmp_path):
    passes = passes_of("90002")
    with running(tmp_path, tables={"filter": {"prediction_hours": 3}}) as (server, client):
        prepare(client, network(hours=14))
        client.wait()
        assert plain(client.status())["predicted_inside_95_share"] is None
        # In one file, so that no orbit is published between them.
        client.push(b"".join(as_file(segment) for own in passes[:6] for segment in own))
        client.wait()
        assert client.status().predicted_track_count == 0  # A prior claims nothing.

        # One segment of a pass is fused before the other comes.
        first = push(client, [passes[6][:1]]) + push(client, [passes[6][1:]])
        push(client, passes[7:8])
        client.run_job("90002")
        client.wait()
        status = client.status()
        assert (status.predicted_track_count, status.predicted_inside_95_share) == (2, 1)
        assert [(s.orbit_class, s.age) for s in status.prediction_scores] == [("high", "0-6 h")]

        store, scores, orbits = server.hub.store, schema.scores, schema.orbits
        compared = select(
            *schema.tracks.c["message", "start_tai_ns"], *orbits.c["epoch", "messages"]
        )
        compared = compared.join(scores, scores.c.track == schema.tracks.c.id)
        with store.write() as connection:
            for row in connection.execute(compared.join(orbits, orbits.c.id == scores.c.orbit)):
                assert row.message not in row.messages
                assert parse_utc(row.epoch) < row.start_tai_ns
            # The orbits are put 20 km off, and claim what they did.
            for number, content in connection.execute(select(schema.ephemerides)).all():
                orbit = blobs.unpack_ephemeris(content)
                moved = blobs.pack_ephemeris(replace(orbit, states=orbit.states * 1.0005))
                own = update(schema.ephemerides).where(schema.ephemerides.c.orbit == number)
                connection.execute(own.values(content=moved))
        push(client, passes[8:9])
        assert client.status().predicted_inside_95_share == pytest.approx(2 / 3)

        push(client, passes[-1:])
        client.withdraw(first[0])
        status = client.status()
        assert (status.predicted_track_count, status.unpredicted_track_count) == (2, 1)


GOOD, BAD = [0.5] * 19 + [0.01], [0.5, 0.001]


@pytest.mark.parametrize(
    ("chances", "orbit_count", "reasons"),
    [
        (GOOD * 25, 500, []),
        (BAD * 2, 4, []),  # Too few to tell.
        (BAD * 15, 30, ["COVARIANCE_TOO_SMALL"]),
        (BAD * 15, 2, []),  # One manoeuvre would do that.
        (BAD * 21, 7, ["COVARIANCE_TOO_SMALL"]),  # Every orbit misses half of its passes.
        (([0.5] * 6 + [0.001]) * 20, 7, []),  # One orbit misses all of its own.
        (GOOD * 35 + BAD * 25, 750, ["COVARIANCE_TOO_SMALL"]),  # 92% in all, but not of late.
        ([0.9] * 750, 750, ["COVARIANCE_TOO_LARGE"]),
    ],
)
def test_an_alert_is_raised_when_the_share_has_surely_left_its_band(
    tmp_path, chances, orbit_count, reasons
):
    with running(tmp_path) as (server, client):
        client.push(range_tdm())
        client.push(tle(25544))
        with server.hub.store.write() as connection:
            track = connection.execute(select(schema.tracks)).one()._asdict()
            object_id = connection.scalar(select(schema.objects.c.id))
            numbers = range(2, 2 + len(chances))
            track |= {"state": "accepted", "object": object_id}
            connection.execute(insert(schema.tracks), [track | {"id": n} for n in numbers])
            row = {"object": object_id, "orbit_class": "low", "age_s": 50_000, "create_us": 2**60}
            rows = [
                row | {"track": number, "orbit": number % orbit_count, "chance": chance}
                for number, chance in zip(numbers, chances, strict=True)
            ]
            connection.execute(insert(schema.scores), rows)
        status = client.status()
    assert status.predicted_track_count == len(chances)
    assert [alert.reason for alert in status.score_alerts] == reasons

"""Tracks with no label, or with a wrong one, through the service."""

from dataclasses import replace
from functools import cache

import pytest

import orbfuse_ccsds as ccsds
from orbfuse_api.plain import plain
from orbfuse_fusion.jobs.simulated_files import simulated_files
from tests.server.support import geosynchronous, running, segments_of, states, under
from tests.simulation import scenarios

NEAR, NEIGHBOUR, ALONE = "20001", "20002", "20003"


@cache
def sky():
    """Return the files of a radar's night: two objects 60 km apart, and one far from both."""
    prior = {"format": "tle", "position_sigma_m": 300, "velocity_sigma_m_s": 0.02}
    objects = [
        {"id": name, "elements": geosynchronous(longitude_deg), "prior": prior}
        for name, longitude_deg in ((NEAR, 5), (NEIGHBOUR, 5.08), (ALONE, 20))
    ]
    objects[2]["reference"] = {"step_s": 1800}
    radar = scenarios.SITE | {"id": "A", "kind": "radar", "angle_sigma_arcsec": 2}
    radar |= {"range_sigma_m": 5, "step_s": 30, "track_s": 240, "revisit_s": 7200}
    radar["range_bias_m"] = {"declared": 30_000, "sigma": 20}
    run = scenarios.run(objects, [radar], duration_hours=9)
    return {name: text.encode() for name, text in simulated_files(run)}


def prior_of(name):
    lines = b"".join(under(sky(), "priors")).splitlines(keepends=True)
    return b"".join(
        line for line in lines if line[:7] in (b"1 " + name.encode(), b"2 " + name.encode())
    )


def tracking(name, label, passes=slice(None)):
    """Return an object's passes under a label. Each has a segment of angles and one of ranges."""
    own = [one for one in segments_of(sky()) if one.metadata.participants[2] == name]
    pairs = list(zip(own[::2], own[1::2], strict=True))[passes]
    named = {"participants": {1: "A", 2: label}}
    segments = [replace(s, metadata=replace(s.metadata, **named)) for pair in pairs for s in pair]
    return ccsds.write(ccsds.Tdm(segments=tuple(segments))).text.encode()


def catalogue(client, *names):
    client.import_sensors(sky()["sensors.csv"])
    client.push(b"".join(map(prior_of, names)))
    client.wait()


def objects_of(client, message):
    return {(t.object_id, plain(t)["state"]) for t in client.tracks(message=message.message.name)}


def test_neighbours_get_their_own_tracks_and_the_rest_make_a_new_object(folder):
    with running(folder) as (_, client):
        catalogue(client, NEAR, NEIGHBOUR)
        near, neighbour = (client.push(tracking(name, "UNKNOWN")) for name in (NEAR, NEIGHBOUR))
        first = client.push(tracking(ALONE, "UNKNOWN", slice(2)))
        client.wait()

        assert objects_of(client, near) == {(NEAR, "accepted")}
        assert objects_of(client, neighbour) == {(NEIGHBOUR, "accepted")}
        assert objects_of(client, first) == {("UNKNOWN", "waiting")}
        assert client.orbit(NEAR).status == "converged"
        decision = next(client.decisions(object_id=NEAR))
        assert (decision.decider, decision.candidates[0].object_id) == ("server", NEAR)

        second = client.push(tracking(ALONE, "UCT", slice(2, None)))
        client.wait()
        ((analyst, state),) = objects_of(client, first) | objects_of(client, second)
        assert state == "accepted" and 80_000 <= int(analyst) < 90_000
        assert client.orbit(analyst).status == "converged"

        # What an operator has undone, the server does not do again.
        client.restore_track(decision.track)
        client.wait()
        assert [track.name for track in client.tracks(state="waiting")] == [decision.track]


def test_a_cross_tagged_pass_is_held_until_an_operator_settles_it(client):
    catalogue(client, NEAR, NEIGHBOUR)
    right = client.push(tracking(NEAR, NEAR, slice(3)))
    wrong = client.push(tracking(NEIGHBOUR, NEAR, slice(3, 4)))
    client.wait()

    assert objects_of(client, right) == {(NEAR, "accepted")}
    assert wrong.message.name not in client.orbit(NEAR).messages
    one, other = client.tracks(state="waiting")
    assert (one.waiting_reason.reason, one.candidates[0].object_id) == ("LABEL_DOUBTFUL", NEIGHBOUR)
    client.assign_track(one.name, NEIGHBOUR)
    client.restore_track(other.name)
    client.wait()
    assert objects_of(client, wrong) == {(NEIGHBOUR, "accepted"), (NEAR, "accepted")}


def test_tracks_that_name_an_object_wait_for_its_prior_and_then_go_by_their_label(client):
    catalogue(client, NEAR)
    early, misled = (client.push(tracking(*names)) for names in ((ALONE,) * 2, (NEAR, NEIGHBOUR)))
    client.wait()
    assert objects_of(client, early) == {(ALONE, "waiting")}
    assert objects_of(client, misled) == {(NEAR, "accepted")}

    client.push(prior_of(ALONE) + prior_of(NEIGHBOUR))
    assert objects_of(client, early) == {(ALONE, "accepted")}
    assert {name for name, _ in objects_of(client, misled)} == {NEIGHBOUR}


@pytest.mark.parametrize("automatic", [True, False])
def test_a_named_reference_finds_its_object_and_a_setting_leaves_that_to_people(
    tmp_path, automatic
):
    with running(tmp_path, tables={"correlation": {"automatic": automatic}}) as (_, client):
        catalogue(client, NEAR, ALONE)
        client.push(under(sky(), "reference")[0].replace(ALONE.encode(), b"G16"), reference=True)
        client.push(tracking(NEAR, "UNKNOWN", slice(1)))
        client.wait()

        assert [one.id for one in client.objects()] == [NEAR, ALONE]
        assert states(client) == ["accepted" if automatic else "waiting"] * 2
        assert next(client.tracks()).candidates[0].object_id == NEAR
        if not automatic:
            (proposal,) = client.object("G16").conflicts
            assert proposal.reason == "ALIAS_PROPOSED" and ALONE in proposal.remedy
            client.merge_object("G16", ALONE)
        assert client.object("G16").id == ALONE and client.object(ALONE).reference

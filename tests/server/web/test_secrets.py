"""A private sensor and a marked object leave no trace, whoever asks and however."""

import re
import zlib
from itertools import islice

import grpc
import pytest
from google.protobuf import message_factory
from sqlalchemy import select, update

from orbfuse_api.v1.mirror_pb2 import Changes
from orbfuse_server.store import schema
from orbfuse_server.web import app
from tests.server.support import (
    exchange,
    network,
    range_batch,
    range_tdm,
    refused,
    running,
    site,
    states,
    tle,
    under,
)
from tests.server.test_access import METHODS
from tests.server.web.support import console, web_client

TELLTALES = ("HUSH", "40.7391", "MAGPIE", "90003", "90004", "SECRET")
OTHERS = ("South", "public", "North's site")
# What each field of a request is tried with: the things to be seen, and those that are hidden.
NAMES = {
    "objects": ["90002", "90003", "MAGPIE"],
    "sensors": ["B", "OPEN", "HUSH-1", "North/HUSH-1"],
    **{kind: [str(n) for n in range(1, 8)] for kind in ("messages", "jobs", "links")},
}


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    """North has the private sensor HUSH-1 and the marked 90003, which South's shared B tracks."""
    files = {
        name: re.sub(rb"(?m)(_\d = |^)A\b(?=,|\r?\n)", rb"\1HUSH-1", content)
        for name, content in network().items()
    }
    heading, hush, b = files["sensors.csv"].splitlines(keepends=True)
    secret = re.sub(rb"OBJECT_NAME.*", b"OBJECT_NAME = MAGPIE", files["priors/90003.opm"])
    secret = re.sub(rb"VERS = .*", b"VERS = 3.0", secret)
    secret = secret.replace(b"CREATION_DATE", b"CLASSIFICATION = SECRET\nCREATION_DATE")
    with (
        console(tmp_path_factory.mktemp("planted")) as (server, client, _),
        exchange(server, client) as parties,
    ):
        north, boss = parties["North"], parties["boss"]
        north.import_sensors(heading + hush)
        north.import_sensors(site("HUSH-2", 40.7391))
        north.import_sensors(
            b"id,latitude_deg,longitude_deg,height_m,transmitter\nOPEN,1,2,3,HUSH-2\n", shared=True
        )
        parties["South"].import_sensors(heading + b, shared=True)
        parties.join("sensor", "OPEN", "North's site")
        parties.join("consumer", "cleared", clearances=["S"])
        parties.join("consumer", "half cleared", clearances=["CONFIDENTIAL"])
        north.push(secret)
        north.push(tle(90004, letter="S"))
        north.push(files["priors/90002.opm"])
        boss.push(under(files, "reference")[0], reference=True)
        for content in under(files, "tracking"):
            (north if b"HUSH" in content else boss).push(content)
        # A shared receiver of a private transmitter, and a track with a private site's weather.
        with north.stream("bistatic") as stream:
            stream.send(range_batch("OPEN", "unknown", transmitter_id="HUSH-2"))
        weather = b"""META_START\nTIME_SYSTEM = UTC\nPARTICIPANT_1 = HUSH-2\nPARTICIPANT_2 = 90002
            META_STOP\nDATA_START\nPRESSURE = 2024-03-20T12:00:00 1000\nDATA_STOP\n"""
        north.push(range_tdm("OPEN") + weather)
        north.create_link("80001", object_id="90003")
        boss.wait()
        _as_the_first_release_stored_it(server.hub.store)
        yield server, parties


def _as_the_first_release_stored_it(store):
    """Put the hidden names into texts that have no field for them, and into a chain."""
    warning = {
        "reason": "OLD",
        "cause": "HUSH-1 has no sigma",
        "remedy": "",
        "source": "",
        "line": 1,
    }
    fielded = {**warning, "cause": "It stands at 40.7391 degrees north", "sensor_id": "HUSH-2"}
    chain = ["90001", "HUSH-1", "90003", "B"]
    summary = {"trust": "trusted", "chain": chain, "flags": ["It saw MAGPIE move"]}
    with store.write() as connection:
        connection.execute(update(schema.orbits).values(warnings=[warning, fielded]))
        connection.execute(update(schema.jobs).values(problem=warning))
        of_b = update(schema.assessments).where(schema.assessments.c.sensor == "B")
        connection.execute(of_b.values(reason="Calibrated against 90003", summary=summary))
        own = schema.evidence.c.sensor == "B"
        content = connection.scalar(select(schema.evidence.c.content).where(own))
        content["chain"] = list(zip(["object", "sensor"] * 2, chain, strict=True))
        connection.execute(update(schema.evidence).where(own).values(content=content))


def test_a_track_of_a_marked_object_stays_hidden_when_it_is_excluded(planted):
    _, parties = planted
    boss, south = parties["boss"], parties["South"]
    track = next(t for t in boss.tracks() if (t.sensor_id, t.object_id) == ("B", "90003"))
    seen = [one.name for one in south.tracks()]

    boss.exclude_track(track.name)
    after = [one.name for one in south.tracks()]
    boss.restore_track(track.name)
    boss.wait()
    _as_the_first_release_stored_it(planted[0].hub.store)

    assert track.name not in seen
    assert after == seen


def requests_of(method):
    """Yield requests that name each thing of an RPC's kind, in every form that it has."""
    make = message_factory.GetMessageClass(method.input_type)
    fields = method.input_type.fields_by_name
    base = {"cursor": "0"} if "cursor" in fields else {}
    if method.name == "PlanTasks":
        base = {"start_epoch": "2024-03-20T20:00:00", "hours": 1, "pointing": True, "cpf": True}
        yield from ((make(**base, parent=f"sensors/{name}"), name) for name in NAMES["sensors"])
        yield from ((make(**base, parent="sensors/B", objects=[n]), n) for n in NAMES["objects"])
        return
    if method.name == "GetSensorReport":
        yield make(name="sensors/B", page=True), ""
    yield make(**base), ""
    for field in {"name", "parent", "object", "message"} & set(fields):
        kinds = [kind for kind in NAMES if kind[:-1] in method.name.lower()]
        kinds = kinds or [
            {"ListTrustHistory": "sensors", "ListTracks": "messages"}.get(method.name, "objects")
        ]
        for name in NAMES[kinds[0]] if fields[field].message_type is None else ():
            for form in range(1, 7) if "format" in fields else [0]:
                more = {"format": form} if form else {}
                yield make(**{field: f"{kinds[0]}/{name}"}, **more), name
    for field, kind in (("sensor_id", "sensors"), ("object_id", "objects"), ("query", "objects")):
        for name in (
            NAMES[kind]
            if field in fields and not method.name.startswith(("Create", "Push", "Upload"))
            else ()
        ):
            yield make(**base, **{field: name}), name
    for field in fields.values():
        if field.type == field.TYPE_BOOL and field.name != "wait":
            yield make(**base, **{field.name: True}), ""
        elif field.name in ("format", "state"):
            yield from ((make(**{field.name: value}), "") for value in (1, 2, 3, 4))


def over_grpc(server, secret):
    """Yield all that each RPC tells, but for a name that the request itself gave."""
    # What would take the caller's own data away is left to the end.
    methods = sorted(
        METHODS, key=lambda method: method.name.startswith(("Withdraw", "Delete", "Undo"))
    )
    with grpc.insecure_channel(server.address) as channel:
        for method in methods:
            sides = (method.client_streaming, method.server_streaming)
            call = getattr(channel, "_".join("stream" if side else "unary" for side in sides))(
                f"/{method.containing_service.full_name}/{method.name}",
                response_deserializer=message_factory.GetMessageClass(
                    method.output_type
                ).FromString,
            )
            for request, asked in requests_of(method):
                if method in methods[-4:] and not any(word in asked for word in TELLTALES):
                    continue
                content, told = request.SerializeToString(), []
                try:
                    answer = call(
                        iter([content]) if sides[0] else content,
                        metadata=[("authorization", f"Bearer {secret}")],
                        timeout=(0.05 if asked else 0.4) if method.name.startswith("Watch") else 60,
                    )
                    for response in islice(answer, 60) if sides[1] else [answer]:
                        told.append(str(response))
                        if isinstance(response, Changes):
                            told += [str(zlib.decompress(t.tdm)) for t in response.tracks if t.tdm]
                except grpc.RpcError as error:
                    told.append(error.details().replace(asked, "") if asked else error.details())
                    if "token cannot" in error.details():
                        break
                yield method.name, "".join(told)


def over_http(server, secret):
    """Yield all that each route tells, likewise."""
    endings = ("tle", "omm", "omm.json", "opm", "oem", "ocm", "rdm")
    parts = {
        "sensor_id": NAMES["sensors"],
        "object_id": NAMES["objects"],
        "number": NAMES["messages"],
        "ending": ["tle", "omm", "omm.xml", "omm.json", "omm.csv"],
        "file_name": [f"{name}.{ending}" for name in NAMES["objects"] for ending in endings],
        "name": ["console.js"],
    }
    queries = {"/objects": ["q=9", "q=M", "show=stale", "show=contested"], "/sensors": ["q=H"]}
    queries["/objects"] += ["q=AGPI", "sort=sigma"]
    queries |= {"/sensor-form": ["sensor=OPEN", "sensor=B"], "/tracks": ["state=waiting"]}
    with web_client(server, secret) as web:
        for method, route in app.ROUTES:
            route = route.replace("}.{ending}", "}.json")
            part = re.search(r"{(\w+)[^}]*}", route)
            paths = {route.replace(part[0], n): n for n in parts[part[1]]} if part else {route: ""}
            paths |= {f"{route}?{query}": "" for query in queries.get(route, ())}
            for path, asked in paths.items():
                response = web.request(method, path)
                assert response.status_code < 500, path
                told = f"{response.headers}{response.text}"
                yield path, told.replace(asked.split(".")[0], "") if response.is_error else told


def telltales_in(server, secret):
    found = {}
    for place, told in (*over_grpc(server, secret), *over_http(server, secret)):
        for word in TELLTALES:
            # A number may also be some digits of a longer one.
            if word in told and (hit := re.search(rf"(?<![\w.]){word}(?!\d)", told)):
                found.setdefault(word, (place, told[max(0, hit.start() - 60) : hit.end() + 60]))
    return found


@pytest.mark.parametrize("party", OTHERS)
def test_no_rpc_and_no_route_tells_another_party(planted, party):
    server, parties = planted
    assert telltales_in(server, parties.tokens[party].secret) == {}


def test_its_owner_sees_all_of_it(planted):
    server, parties = planted
    secret = parties.tokens["North"].secret
    with web_client(server, secret) as web:
        told = "".join(web.get(path).text for path in ("/objects", "/sensors/HUSH-2"))
    assert [word for word in TELLTALES if word not in told] == []


def test_nor_do_counts_and_only_a_clearance_that_reaches_the_marking_helps(planted):
    _, parties = planted
    boss, south = parties["boss"], parties["South"]
    assert [parties[n].status().object_count for n in ("public", "half cleared", "cleared")] == [
        2,
        2,
        4,
    ]
    assert parties["cleared"].object("MAGPIE").markings == ["SECRET"]
    assert "90003" in parties["cleared"].catalogue()
    reports = [party.sensor_report("B") for party in (boss, south)]
    assert [report.get("classification") for report in reports] == ["SECRET", None]
    objects = [{one["object"] for one in report["passes"]["range"]} for report in reports]
    assert objects[0] - objects[1] == {"90003"}
    assert south.sensor_summary("B")["chain"] == ["90001", "", "", "B"]
    seen = sum(track.measurement_count for track in south.tracks(sensor_id="B"))
    assert seen == south.sensor("B").measurement_count < boss.sensor("B").measurement_count


def test_marked_data_hides_no_object_that_another_centre_knows(tmp_path):
    with running(tmp_path) as service, exchange(*service) as parties:
        north, south, public = parties["North"], parties["South"], parties["public"]
        for centre in (north, south):
            centre.import_sensors(site("A"))
        north.push(b"MAGPIE\n" + tle(25544, letter="S"))
        assert [w.reason for w in south.push(range_tdm("A", "25544")).waiting_reasons] == [
            "PRIOR_MISSING"
        ]
        north.wait()

        south.push(tle(25544, day=80.4, anomaly_deg=186))
        marked = range_tdm("A", "25544", 5).replace(
            b"CREATION", b"COMMENT CLASSIFICATION = SECRET\nCREATION"
        )
        assert [w.reason for w in north.push(marked).waiting_reasons] == ["MARKING_CONFLICT"]
        north.wait()

        assert (states(south), public.object("25544").display_name) == (["accepted"], "")
        assert "1 25544U" in public.pull("25544")
        assert [c.status().conflict_count for c in (north, south)] == [1, 0]
        assert north.orbit("25544", version=1).tle
        with refused("NOT_FOUND", "ORBIT_NOT_FOUND"):
            public.orbit("25544", version=1)
        assert next(public.watch("0")).orbit.version > 1

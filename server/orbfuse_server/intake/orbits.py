"""Ties priors and references to their objects, and follows through when names change."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

from sqlalchemy import Connection, exists, func, insert, select, update

from orbfuse_fusion.exchange.identity import Labels, key
from orbfuse_server.intake.directory import Directory, Rank
from orbfuse_server.intake.parts import OrbitPart
from orbfuse_server.intake.placing import Placer
from orbfuse_server.store.database import in_batches
from orbfuse_server.store.schema import object_names, objects, priors, tracks


def add_orbits(
    connection: Connection, message: int, parts: Sequence[OrbitPart], *, reference: bool
) -> set[int]:
    """Store a message's orbits, take up the tracks that waited for them, and return the objects."""
    directory = Directory(connection)
    directory.load(label for part in parts for label in part.labels.ids + part.labels.names)
    directory.expect(part.labels for part in parts)
    rows = [
        {
            "message": message,
            "object": directory.adopt(part.labels).id,
            "reference": reference,
            "withdrawn": False,
            "has_elements": part.has_elements,
            "labels": {"ids": part.labels.ids, "names": part.labels.names},
            "fingerprint": part.fingerprint,
            "start_tai_ns": part.start_tai_ns,
            "stop_tai_ns": part.stop_tai_ns,
            "content": part.content,
        }
        # Numbered orbits go first, since they tie the other labels together.
        for part in sorted(parts, key=lambda part: not part.labels.number)
    ]
    directory.save()
    connection.execute(insert(priors), rows)
    owners = set(connection.scalars(select(priors.c.object).where(priors.c.message == message)))
    return owners | _follow_through(connection, owners, all_tracks=False)


def withdraw_orbits(connection: Connection, message: int) -> set[int]:
    """Withdraw a message's orbits, and return the objects that change."""
    withdrawal = update(priors).where(priors.c.message == message).values(withdrawn=True)
    owners = set(connection.scalars(withdrawal.returning(priors.c.object)))
    return owners | _follow_through(connection, owners, all_tracks=True)


def names_changed(
    connection: Connection, numbers: Iterable[int], labels: Iterable[str]
) -> set[int]:
    """Tie orbits and tracks anew after these objects were given, or lost, these labels.

    Returns:
        The objects whose data has changed hands.
    """
    affected = set(numbers)
    for keys in in_batches({key(label) for label in labels}):
        holders = select(object_names.c.object).where(object_names.c.key.in_(keys))
        affected |= set(connection.scalars(holders))
    directory, orbits, changed = Directory(connection), list[Any](), set[int]()
    for number in sorted(affected):
        row = connection.execute(select(objects).where(objects.c.id == number)).one()
        directory.load([row.code])
        directory.forget(number, [Rank.ID, Rank.NAME])
        directory.enter(number, row.code, Rank.ID)
        directory.enter(number, row.display_name, Rank.NAME)
        live = (priors.c.object == number) & ~priors.c.withdrawn
        named = select(*priors.c["id", "object", "labels"]).where(live).order_by(priors.c.id)
        orbits += connection.execute(named).all()
    labelled = [(Labels(tuple(o.labels["ids"]), tuple(o.labels["names"])), o) for o in orbits]
    for labels_given, orbit in sorted(labelled, key=lambda pair: not pair[0].number):
        if (owner := directory.adopt(labels_given).id) != orbit.object:
            connection.execute(update(priors).where(priors.c.id == orbit.id).values(object=owner))
            changed |= {owner, orbit.object}
    directory.save()
    return changed | _follow_through(connection, affected | changed, all_tracks=True)


def _follow_through(connection: Connection, numbers: Collection[int], all_tracks: bool) -> set[int]:
    """Count the objects' orbits, and place their waiting tracks, or all of their tracks."""
    live = (priors.c.object == objects.c.id) & ~priors.c.withdrawn
    counts = {
        "prior_count": select(func.count()).where(live).scalar_subquery(),
        "reference": exists().where(live, priors.c.reference),
    }
    for batch in in_batches(numbers):
        connection.execute(update(objects).where(objects.c.id.in_(batch)).values(counts))
    placer = Placer(connection)
    for batch in in_batches(numbers):
        keys = select(object_names.c.key).where(object_names.c.object.in_(batch))
        placer.place_where(tracks.c.awaited_key.in_(keys))
        if all_tracks:
            placer.place_where(tracks.c.object.in_(batch))
    return placer.changed

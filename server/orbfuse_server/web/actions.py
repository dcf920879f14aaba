"""The forms that change something. Each calls the operation that gRPC does, and leads back."""

from google.protobuf.field_mask_pb2 import FieldMask
from starlette.responses import RedirectResponse, Response

from orbfuse_api.v1 import correlation_pb2, jobs_pb2, messages_pb2, objects_pb2, orbits_pb2
from orbfuse_server.service import arcs, decisions, jobs, messages, objects
from orbfuse_server.service.access import ADMINISTRATORS
from orbfuse_server.web.visit import Visit


def done(visit: Visit, act: str, path: str = "") -> Response:
    """Go back to the form's page, or on to another, which says what was done.

    Args:
        act: A key of the notices in ``base.html``.
    """
    path = path or visit.origin
    return RedirectResponse(f"{path}{'&' if '?' in path else '?'}done={act}", 303)


def assign_track(visit: Visit, number: str) -> Response:
    """Give a track to an object."""
    request = correlation_pb2.AssignTrackRequest(
        name=f"tracks/{number}", object_id=visit.field("object"), note=visit.field("note")
    )
    decisions.assign_track(visit.call, request)
    return done(visit, "assigned")


def exclude_track(visit: Visit, number: str) -> Response:
    """Keep a track out of every orbit."""
    request = correlation_pb2.ExcludeTrackRequest(name=f"tracks/{number}", note=visit.field("note"))
    decisions.exclude_track(visit.call, request)
    return done(visit, "excluded")


def restore_track(visit: Visit, number: str) -> Response:
    """Undo the decision on a track."""
    request = correlation_pb2.RestoreTrackRequest(name=f"tracks/{number}", note=visit.field("note"))
    decisions.restore_track(visit.call, request)
    return done(visit, "restored")


def withdraw_message(visit: Visit, number: str) -> Response:
    """Make the orbits forget a message."""
    request = messages_pb2.WithdrawMessageRequest(name=f"messages/{number}")
    messages.withdraw_message(visit.call, request)
    return done(visit, "withdrawn")


def adopt_message(visit: Visit, number: str) -> Response:
    """Push a message again as the administrator's own, which releases an orbit that is held."""
    visit.require(ADMINISTRATORS, "adopt message")
    name = f"messages/{number}"
    message = messages.get_message(visit.call, messages_pb2.GetMessageRequest(name=name))
    chunks = messages.download_message(visit.call, messages_pb2.DownloadMessageRequest(name=name))
    request = messages_pb2.PushMessageRequest(
        content=b"".join(chunk.content for chunk in chunks), file_name=message.file_name
    )
    messages.push_message(visit.call, request)
    return done(visit, "adopted")


def name_object(visit: Visit, object_id: str) -> Response:
    """Set an object's name and its aliases, which come one a line."""
    aliases = [line.strip() for line in visit.field("aliases").splitlines() if line.strip()]
    wanted = objects_pb2.SpaceObject(
        name=f"objects/{object_id}", display_name=visit.field("display_name"), aliases=aliases
    )
    return _rename(visit, wanted, "display_name", "aliases")


def add_alias(visit: Visit) -> Response:
    """Say which object a label means."""
    visit.require(ADMINISTRATORS, "update object")
    request = objects_pb2.GetObjectRequest(name=f"objects/{visit.field('object')}")
    wanted = objects.get_object(visit.call, request)
    wanted.aliases.append(visit.field("alias"))
    return _rename(visit, wanted, "aliases")


def _rename(visit: Visit, wanted: objects_pb2.SpaceObject, *fields: str) -> Response:
    request = objects_pb2.UpdateObjectRequest(object=wanted, update_mask=FieldMask(paths=fields))
    objects.update_object(visit.call, request)
    return done(visit, "named")


def restart_arc(visit: Visit, object_id: str) -> Response:
    """Have an object's orbit forget what is earlier than a time, or take that back."""
    request = orbits_pb2.RestartArcRequest(
        object=f"objects/{object_id}",
        start_epoch=visit.field("start").replace(" ", "T", 1),
        undo=visit.field("undo") == "true",
    )
    arcs.restart_arc(visit.call, request)
    return done(visit, "restored" if request.undo else "restarted")


def run_job(visit: Visit) -> Response:
    """Fuse an object again or, with none, run the calibration."""
    object_id = visit.field("object")
    kind = jobs_pb2.Job.KIND_OBJECT if object_id else jobs_pb2.Job.KIND_CALIBRATION
    job = jobs_pb2.Job(kind=kind, object_id=object_id)
    jobs.create_job(visit.call, jobs_pb2.CreateJobRequest(job=job))
    return done(visit, "queued")


def cancel_job(visit: Visit, number: str) -> Response:
    """Stop a job."""
    jobs.cancel_job(visit.call, jobs_pb2.CancelJobRequest(name=f"jobs/{number}"))
    return done(visit, "cancelled")

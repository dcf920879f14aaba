"""Running the service: its status, jobs, tokens and backups."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from google.protobuf.field_mask_pb2 import FieldMask

from orbfuse.client._calls import Calls, choice, given, numbered
from orbfuse.client._connection import PathLike
from orbfuse_api.v1 import (
    admin_pb2,
    jobs_pb2,
)
from orbfuse_ccsds.errors import OrbfuseError


class AdminCalls(Calls):
    """The methods of `Client` for an administrator."""

    def status(self) -> admin_pb2.Status:
        """Return counts of what you may see."""
        return self._link.call(self._admin.GetStatus, admin_pb2.GetStatusRequest())

    def jobs(self, state: str = "") -> Iterator[jobs_pb2.Job]:
        """Yield jobs, newest first. A state is queued, running, succeeded, failed or cancelled."""
        request = jobs_pb2.ListJobsRequest(state=choice(jobs_pb2.Job.State, "STATE", state))
        for page in self._link.pages(self._jobs.ListJobs, request):
            yield from page.jobs

    def job(self, name: str) -> jobs_pb2.Job:
        """Return a job by its name, ``jobs/12``, or its number."""
        request = jobs_pb2.GetJobRequest(name=numbered("jobs", name))
        return self._link.call(self._jobs.GetJob, request)

    def run_job(self, object_id: str = "") -> jobs_pb2.Job:
        """Queue an object's job or, with no object, the calibration."""
        kind = jobs_pb2.Job.KIND_OBJECT if object_id else jobs_pb2.Job.KIND_CALIBRATION
        request = jobs_pb2.CreateJobRequest(job=jobs_pb2.Job(kind=kind, object_id=object_id))
        return self._link.call(self._jobs.CreateJob, request)

    def cancel_job(self, name: str) -> jobs_pb2.Job:
        """Stop a job."""
        request = jobs_pb2.CancelJobRequest(name=numbered("jobs", name))
        return self._link.call(self._jobs.CancelJob, request)

    def create_token(
        self,
        role: str,
        subject: str = "",
        *,
        days: float = 365,
        centre: str = "",
        clearances: Sequence[str] = (),
    ) -> admin_pb2.Token:
        """Make a token for a sensor, centre, consumer or administrator. Keep its ``secret``."""
        wanted = wanted_token(role, subject, days, centre, clearances)
        request = admin_pb2.CreateTokenRequest(token=wanted)
        return self._link.call(self._admin.CreateToken, request, safe=False)

    def update_token(
        self, name: str, *, centre: str | None = None, clearances: Sequence[str] | None = None
    ) -> admin_pb2.Token:
        """Replace a token's clearances, or the centre of a sensor's token."""
        changes = given(centre=centre, clearances=_texts(clearances))
        request = admin_pb2.UpdateTokenRequest(
            token=admin_pb2.Token(name=numbered("tokens", name), **changes),
            update_mask=FieldMask(paths=changes),
        )
        return self._link.call(self._admin.UpdateToken, request)

    def tokens(self) -> Iterator[admin_pb2.Token]:
        """Yield the tokens, newest first."""
        for page in self._link.pages(self._admin.ListTokens, admin_pb2.ListTokensRequest()):
            yield from page.tokens

    def revoke_token(self, name: str) -> admin_pb2.Token:
        """End a token, by its name, ``tokens/3``, or its number."""
        request = admin_pb2.RevokeTokenRequest(name=numbered("tokens", name))
        return self._link.call(self._admin.RevokeToken, request)

    def audit_events(self) -> Iterator[admin_pb2.AuditEvent]:
        """Yield the audit log, newest first."""
        request = admin_pb2.ListAuditEventsRequest()
        for page in self._link.pages(self._admin.ListAuditEvents, request):
            yield from page.audit_events

    def backup(self, file: PathLike) -> None:
        """Write a copy of the running store. The file appears whole or not at all."""

        def fetch(partial: Path) -> None:
            request = admin_pb2.ExportBackupRequest()
            with partial.open("wb") as opened:
                for chunk in self._admin.ExportBackup(request, metadata=self._link.metadata):
                    opened.write(chunk.content)
                opened.flush()
                os.fsync(opened.fileno())

        with tempfile.TemporaryDirectory(dir=Path(file).parent, prefix=".backup-") as folder:
            partial = Path(folder, "backup.sqlite")
            partial.touch(mode=0o600)
            self._link.retry(lambda: fetch(partial))
            partial.replace(file)


def wanted_token(
    role: str, subject: str, days: float, centre: str = "", clearances: Sequence[str] = ()
) -> admin_pb2.Token:
    """Describe a token that is to be made."""
    if not 0 < days <= 36_500:
        raise OrbfuseError(
            "EXPIRY_INVALID", f"A token cannot last {days:g} days", "Give 1 to 36500"
        )
    token = admin_pb2.Token(
        role=choice(admin_pb2.Role, "ROLE", role),
        subject=subject,
        centre=centre,
        clearances=_texts(clearances),
    )
    token.expire_time.FromDatetime(datetime.now(UTC) + timedelta(days=days))
    return token


def _texts(texts: Sequence[str] | None) -> Sequence[str] | None:
    """One text is not a list of its letters, each of which would be a TLE's class."""
    return [texts] if isinstance(texts, str) else texts

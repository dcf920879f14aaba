"""The ``[service]`` table of the settings, which ``orbfuse serve`` reads."""

from typing import Annotated

from pydantic import Field

from orbfuse_fusion.section import Section

_Least = Annotated[float, Field(ge=0, le=0.95)]
_Most = Annotated[float, Field(ge=0.95, le=1)]


class ServiceSettings(Section):
    """How the service fuses, what it keeps, and its limits.

    Attributes:
        workers: Jobs that run at once. By default, one a core.
        rerun_sigmas: An object is fused again when a bias that it used, or that bias's sigma, has
            moved by this share of the sigma. By default 0.05; but in a catalogue of over 100
            tracked objects, only when the bias has left three of the sigmas that the orbit used.
        window_passes: An orbit is fitted to so many of the latest passes.
        smoothing_days: But to at least so many days of them, for which it keeps its ephemeris.
        window_days: And to at most so many. A longer silence ends an arc.
        refine_days: How much of the latest tracking enters a TLE that comes from ``refine``.
        calibration_delay_s: The longest that new data waits to enter the calibration.
        job_timeout_s: A job that runs for longer is stopped and reported.
        stale_days: The console calls an orbit stale when its epoch is older.
        silent_hours: And a sensor silent, when it has sent nothing for so long.
        score_tracks: How many of the latest tracks of each class of orbit make the standing score.
        score_band: An alert is raised when the share inside the 95% region is surely outside this.
        history_days: How long superseded orbits, assessments and finished jobs are kept.
        ephemeris_versions: How many versions of an object keep their ephemeris. Older ones keep
            their elements.
        audit_days: How long the audit log is kept.
        max_message_mib: The largest file.
        max_batch_measurements: The largest streamed batch.
        max_requests_per_s: For each token; a streamed batch is a request.
        max_streams: Streams and waits that may be open at once.
        stall_s: How long a stream may go unread before it is ended.
        lock_timeout_s: How long a write waits for a locked database.
    """

    workers: int | None = Field(default=None, ge=1, le=1024)
    rerun_sigmas: float | None = Field(default=None, gt=0)
    window_passes: int = Field(default=24, ge=3)
    smoothing_days: float = Field(default=3.0, gt=0, le=3650)
    window_days: float = Field(default=30.0, ge=1, le=365)
    refine_days: float = Field(default=14.0, gt=0, le=3650)
    calibration_delay_s: float = Field(default=600.0, ge=0)
    job_timeout_s: float = Field(default=3600.0, gt=0)
    stale_days: float = Field(default=7.0, gt=0, le=36_500)
    silent_hours: float = Field(default=48.0, gt=0, le=876_000)
    score_tracks: int = Field(default=2000, ge=1, le=100_000)
    score_band: tuple[_Least, _Most] = (0.9, 0.99)
    history_days: float = Field(default=30.0, gt=0, le=36_500)
    ephemeris_versions: int = Field(default=10, ge=1)
    audit_days: float = Field(default=365.0, gt=0, le=36_500)
    max_message_mib: int = Field(default=128, ge=1, le=900)
    max_batch_measurements: int = Field(default=10_000, ge=1)
    max_requests_per_s: float = Field(default=500.0, gt=0)
    max_streams: int = Field(default=200, ge=1)
    stall_s: float = Field(default=60.0, gt=0)
    lock_timeout_s: float = Field(default=10.0, gt=0)

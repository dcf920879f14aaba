"""What a load balancer and Prometheus ask."""

from prometheus_client import CollectorRegistry, Gauge
from prometheus_client.exposition import choose_encoder
from starlette.responses import PlainTextResponse, Response

from orbfuse_api.v1.admin_pb2 import GetStatusRequest
from orbfuse_server.service import admin, views
from orbfuse_server.web.sensors import STAGES, all_sensors, summary_of
from orbfuse_server.web.visit import Visit


def health(visit: Visit) -> Response:
    """Say that the store can be read and written."""
    views.check_health(visit.hub)
    return PlainTextResponse("ok\n")


def metrics(visit: Visit) -> Response:
    """Serve the overview's counts, of what the caller may see."""
    status, registry = admin.get_status(visit.call, GetStatusRequest()), CollectorRegistry()
    survey = views.get_survey(visit.call, None)

    def gauge(name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(name, meaning, labels, namespace="orbfuse", registry=registry)

    gauge("build_info", "The release.", "version").labels(status.version).set(1)
    gauge("objects", "Objects in the catalogue.").set(status.object_count)
    gauge("measurements", "Measurements in accepted tracks.").set(status.measurement_count)
    gauge("waiting_tracks", "Tracks of an unknown sensor or object.").set(
        status.waiting_track_count
    )
    gauge("pending_jobs", "Jobs that are queued or running.").set(status.pending_job_count)
    gauge("failed_jobs", "Failed jobs in the history.").set(status.failed_job_count)
    gauge("calibration_version", "The current calibration.").set(status.calibration_version)
    ages = gauge("table_age_days", "Days since a table's last measured one.", "table")
    for table, days in status.table_age_days.items():
        ages.labels(table).set(days)
    parts = ("orbit_class", "age")
    predicted = gauge("predicted_tracks", "Tracks in the standing score.", *parts)
    inside = gauge("predicted_inside_95_share", "The share inside their 95% region.", *parts)
    for score in status.prediction_scores:
        predicted.labels(score.orbit_class, score.age).set(score.track_count)
        inside.labels(score.orbit_class, score.age).set(score.inside_95_share)
    if status.predicted_track_count:
        predicted.labels("all", "all").set(status.predicted_track_count)
        inside.labels("all", "all").set(status.predicted_inside_95_share)
    gauge("score_alerts", "Classes of orbit whose score has left its band.").set(
        len(status.score_alerts)
    )
    troubled = gauge("troubled_objects", "Objects that want attention.", "trouble")
    for trouble, count in survey.troubles.items():
        troubled.labels(trouble).set(count)
    stages = gauge("sensor_stage", "1 for the stage that a sensor is at.", "sensor", "stage")
    heard = gauge("sensor_last_track_timestamp_seconds", "When a track last came in.", "sensor")
    for sensor in all_sensors(visit.call):
        present = summary_of(sensor)["trust"]
        for stage in STAGES:
            stages.labels(sensor.id, stage).set(stage == present)
        if sensor.HasField("last_track_time"):
            heard.labels(sensor.id).set(sensor.last_track_time.seconds)
    encode, media = choose_encoder(visit.request.headers.get("accept", ""))
    return Response(encode(registry), headers={"Content-Type": media})

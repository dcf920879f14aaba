"""Sensors and their trust."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from google.protobuf.field_mask_pb2 import FieldMask

from orbfuse._times import Time, utc_text
from orbfuse._values import Data
from orbfuse.client._calls import Calls, content_of, given
from orbfuse_api.v1 import (
    sensors_pb2,
    tasks_pb2,
)


class SensorCalls(Calls):
    """The methods of `Client` for sensors."""

    def import_sensors(
        self, file: Data, *, centre: str = "", shared: bool | None = None, correction: bool = False
    ) -> sensors_pb2.ImportSensorsResponse:
        """Add or replace the sensors of a sensors file; as a ``correction``, with no warning."""
        content, name = content_of(file, "", "sensors")
        request = sensors_pb2.ImportSensorsRequest(
            content=content, file_name=name, centre=centre, shared=shared, correction=correction
        )
        return self._link.call(self._sensors.ImportSensors, request)

    def sensors(self, query: str = "") -> Iterator[sensors_pb2.Sensor]:
        """Yield the sensors that you may see, or those with ``query`` in their id."""
        request = sensors_pb2.ListSensorsRequest(query=query)
        for page in self._link.pages(self._sensors.ListSensors, request):
            yield from page.sensors

    def sensor(self, sensor_id: str) -> sensors_pb2.Sensor:
        """Return a sensor, with its trust."""
        request = sensors_pb2.GetSensorRequest(name=f"sensors/{sensor_id}")
        return self._link.call(self._sensors.GetSensor, request)

    def sensor_summary(self, sensor_id: str) -> dict[str, Any]:
        """Return a sensor's entry as summary.json has it."""
        summary: dict[str, Any] = json.loads(self.sensor(sensor_id).trust.summary_json or "{}")
        return summary or {"trust": "unverified"}

    def sensor_report(self, sensor_id: str) -> dict[str, Any]:
        """Return a sensor's report: the keys of `sensor_summary`, and more."""
        request = sensors_pb2.GetSensorReportRequest(name=f"sensors/{sensor_id}")
        return dict(json.loads(self._link.call(self._sensors.GetSensorReport, request).report_json))

    def sensor_report_page(self, sensor_id: str) -> str:
        """Return that report as one page of HTML."""
        request = sensors_pb2.GetSensorReportRequest(name=f"sensors/{sensor_id}", page=True)
        return self._link.call(self._sensors.GetSensorReport, request).html

    def trust_history(self, sensor_id: str) -> Iterator[sensors_pb2.Trust]:
        """Yield a sensor's assessments, newest first."""
        request = sensors_pb2.ListTrustHistoryRequest(parent=f"sensors/{sensor_id}")
        for page in self._link.pages(self._sensors.ListTrustHistory, request):
            yield from page.assessments

    def tasks(
        self,
        sensor_id: str,
        hours: float = 24.0,
        *,
        start: Time = "",
        track_s: float | None = None,
        max_tracks: int = 0,
        objects: Sequence[str] = (),
        pointing: bool = False,
        cpf: bool = False,
    ) -> tasks_pb2.PlanTasksResponse:
        """Return what a sensor should observe from a UTC time on, by default from now."""
        request = tasks_pb2.PlanTasksRequest(
            parent=f"sensors/{sensor_id}",
            start_epoch=utc_text(start),
            hours=hours,
            track_s=track_s,
            max_tracks=max_tracks,
            objects=[objects] if isinstance(objects, str) else map(str, objects),
            pointing=pointing,
            cpf=cpf,
        )
        return self._link.call(self._tasks.PlanTasks, request)

    def update_sensor(
        self,
        sensor_id: str,
        *,
        shared: bool | None = None,
        centre: str | None = None,
        probation: bool | None = None,
    ) -> sensors_pb2.Sensor:
        """Change whether a sensor is shared or on probation, or who owns it."""
        changes = given(shared=shared, centre=centre)
        if probation is not None:
            columns = dict(self.sensor(sensor_id).columns)
            columns.pop("probation", None)
            changes["columns"] = columns | ({"probation": "true"} if probation else {})
        request = sensors_pb2.UpdateSensorRequest(
            sensor=sensors_pb2.Sensor(name=f"sensors/{sensor_id}", **changes),
            update_mask=FieldMask(paths=changes),
        )
        return self._link.call(self._sensors.UpdateSensor, request)

    def delete_sensor(self, sensor_id: str) -> None:
        """Remove a sensor that has no tracks."""
        request = sensors_pb2.DeleteSensorRequest(name=f"sensors/{sensor_id}")
        self._link.call(self._sensors.DeleteSensor, request, safe=False)

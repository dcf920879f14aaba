"""Tracks and their measurements."""

from collections.abc import Iterator

from orbfuse.client._calls import Calls, OnBreak, choice, numbered
from orbfuse_api.v1 import (
    measurements_pb2,
)


class TrackCalls(Calls):
    """The methods of `Client` for tracks."""

    def tracks(
        self, *, state: str = "", sensor_id: str = "", object_id: str = "", message: str = ""
    ) -> Iterator[measurements_pb2.Track]:
        """Yield tracks, newest first. A state is accepted, waiting, duplicate or withdrawn."""
        request = measurements_pb2.ListTracksRequest(
            state=choice(measurements_pb2.Track.State, "STATE", state),
            sensor_id=sensor_id,
            object_id=object_id,
            message=message and numbered("messages", message),
        )
        for page in self._link.pages(self._measurements.ListTracks, request):
            yield from page.tracks

    def measurements(
        self,
        *,
        sensor_id: str = "",
        object_id: str = "",
        start: str = "",
        stop: str = "",
        calibrated: bool = False,
    ) -> str:
        """Return accepted tracks as a TDM, raw or with the current biases taken out."""
        request = measurements_pb2.ExportMeasurementsRequest(
            sensor_id=sensor_id,
            object_id=object_id,
            start_epoch=start,
            stop_epoch=stop,
            calibrated=calibrated,
        )
        return self._link.download(self._measurements.ExportMeasurements, request).decode()

    def watch_measurements(
        self,
        cursor: str = "",
        *,
        sensor_id: str = "",
        object_id: str = "",
        calibrated: bool = False,
        on_break: OnBreak | None = None,
    ) -> Iterator[measurements_pb2.WatchMeasurementsResponse]:
        """Yield each accepted track after a cursor, or from the beginning, for ever."""
        request = measurements_pb2.WatchMeasurementsRequest(
            cursor=cursor, sensor_id=sensor_id, object_id=object_id, calibrated=calibrated
        )
        return self._link.follow(self._measurements.WatchMeasurements, request, on_break)

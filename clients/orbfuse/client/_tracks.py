"""Tracks and their measurements."""

from collections.abc import Iterator

from orbfuse._times import Time, utc_text
from orbfuse.client._calls import Calls, OnBreak, choice, numbered
from orbfuse_api.v1 import (
    correlation_pb2,
    measurements_pb2,
)


class TrackCalls(Calls):
    """The methods of `Client` for tracks."""

    def tracks(
        self, *, state: str = "", sensor_id: str = "", object_id: str = "", message: str = ""
    ) -> Iterator[measurements_pb2.Track]:
        """Yield tracks, newest first. A state is a word of `Track.State`, such as waiting."""
        request = measurements_pb2.ListTracksRequest(
            state=choice(measurements_pb2.Track.State, "STATE", state),
            sensor_id=sensor_id,
            object_id=object_id,
            message=message and numbered("messages", message),
        )
        for page in self._link.pages(self._measurements.ListTracks, request):
            yield from page.tracks

    def assign_track(self, name: str, object_id: str, *, note: str = "") -> measurements_pb2.Track:
        """Give a track, by its name, ``tracks/12``, or its number, to an object."""
        request = correlation_pb2.AssignTrackRequest(
            name=numbered("tracks", name), object_id=object_id, note=note
        )
        return self._link.call(self._correlation.AssignTrack, request)

    def exclude_track(self, name: str, *, note: str = "") -> measurements_pb2.Track:
        """Keep a track out of every orbit."""
        request = correlation_pb2.ExcludeTrackRequest(name=numbered("tracks", name), note=note)
        return self._link.call(self._correlation.ExcludeTrack, request)

    def restore_track(self, name: str, *, note: str = "") -> measurements_pb2.Track:
        """Undo the decision that stands on a track, a person's or the server's."""
        request = correlation_pb2.RestoreTrackRequest(name=numbered("tracks", name), note=note)
        return self._link.call(self._correlation.RestoreTrack, request, safe=False)

    def merge_object(
        self, object_id: str, target_id: str, *, note: str = ""
    ) -> correlation_pb2.Decision:
        """Give an analyst object's orbits and tracks, old and new, to another object."""
        request = correlation_pb2.MergeObjectRequest(
            object_id=object_id, target_id=target_id, note=note
        )
        return self._link.call(self._correlation.MergeObject, request, safe=False)

    def split_object(self, object_id: str, *, note: str = "") -> correlation_pb2.Decision:
        """Undo a merge, by the id that the merged object had."""
        request = correlation_pb2.SplitObjectRequest(object_id=object_id, note=note)
        return self._link.call(self._correlation.SplitObject, request, safe=False)

    def decisions(
        self, *, track: str = "", object_id: str = ""
    ) -> Iterator[correlation_pb2.Decision]:
        """Yield the decisions on tracks and the merges of objects, newest first."""
        request = correlation_pb2.ListDecisionsRequest(
            track=track and numbered("tracks", track), object_id=object_id
        )
        for page in self._link.pages(self._correlation.ListDecisions, request):
            yield from page.decisions

    def measurements(
        self,
        *,
        sensor_id: str = "",
        object_id: str = "",
        start: Time = "",
        stop: Time = "",
        calibrated: bool = False,
        state: str = "accepted",
    ) -> str:
        """Return tracks as a TDM: raw or, if they are accepted, with the biases taken out."""
        request = measurements_pb2.ExportMeasurementsRequest(
            state=choice(measurements_pb2.Track.State, "STATE", state),
            sensor_id=sensor_id,
            object_id=object_id,
            start_epoch=utc_text(start),
            stop_epoch=utc_text(stop),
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

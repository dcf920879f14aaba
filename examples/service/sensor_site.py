"""Stream a radar's ranges as they are measured, and go on after an outage or a restart.

ORBFUSE_TOKEN=... python sensor_site.py SENSOR OBJECT < lines of "UTC_TIME RANGE_M"
"""

import sys
from itertools import islice

from orbfuse.client import Client
from orbfuse_api.v1.measurements_pb2 import TIME_SCALE_UTC, MeasurementBatch

sensor, object_id = sys.argv[1:]

with Client(retry_s=3600) as client, client.stream(f"{object_id} ranges") as stream:
    while lines := list(islice(sys.stdin, 100)):
        batch = MeasurementBatch(
            sensor_id=sensor, transmitter_id=sensor, object_id=object_id, time_scale=TIME_SCALE_UTC
        )
        for epoch, range_m in map(str.split, lines):
            batch.measurements.add(epoch=epoch, range_m=float(range_m))
        stream.send(batch)  # Returns once the batch is on the server's disk.
        print(f"batch {stream.acknowledged} is stored")

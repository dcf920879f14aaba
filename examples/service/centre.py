"""Register a centre's sensors, push its files, and see what the fusion makes of the sensors.

ORBFUSE_TOKEN=... python centre.py SENSORS_FILE FILE...
"""

import sys

from orbfuse.client import Client, ServiceError

sensors_file, *files = sys.argv[1:]

with Client() as client:
    client.import_sensors(sensors_file, shared=True)
    stored = []
    for file in files:
        try:
            stored.append(client.push(file).message.name)
        except ServiceError as error:
            print(error, file=sys.stderr)  # Names the file, the line, the cause and the remedy.

    for object_id, problem in client.wait(stored).failed_objects.items():
        print(f"{object_id} failed: {problem.cause}")
    for sensor in client.sensors():
        print(f"{sensor.id}: {sensor.trust.reason}")
        for bias in sensor.trust.biases:
            print(f"  {bias.kind} {bias.value:.4g} +- {bias.sigma:.2g} {bias.unit}")

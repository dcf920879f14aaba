"""The Python client of the service. It imports none of the numerical code."""

from orbfuse.client._client import Client
from orbfuse.client._connection import ServiceError
from orbfuse.client._stream import MeasurementStream

__all__ = ["Client", "MeasurementStream", "ServiceError"]

"""Structured logs: one JSON object a line, so that no name can forge a line."""

import json
import logging
from datetime import UTC, datetime

_logger = logging.getLogger("orbfuse.server")
_logger.addHandler(logging.NullHandler())


def log(event: str, level: int = logging.INFO, /, **fields: object) -> None:
    """Record an event."""
    _logger.log(level, event, extra={"fields": fields})


def log_bug(event: str, /, **fields: object) -> None:
    """Record the exception that is being handled."""
    _logger.exception(event, extra={"fields": fields})


class JsonFormatter(logging.Formatter):
    """Writes the time, level, event and fields of a record."""

    def format(self, record: logging.LogRecord) -> str:
        """Return one line of ASCII."""
        entry: dict[str, object] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "event": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry, default=str)


def log_to_stderr() -> None:
    """Send the service's events, and the warnings of its libraries, to stderr."""
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter())
    logging.getLogger().addHandler(handler)
    logging.captureWarnings(True)
    _logger.setLevel(logging.INFO)

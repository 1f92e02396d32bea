"""Logs as JSON lines on standard error, with no key and no glucose value in them."""

import logging
import sys
import traceback
from contextvars import ContextVar
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import orjson

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)
_requests = logging.getLogger("glycast.requests")


def _line(level: str, message: str, fields: dict[str, Any]) -> str:
    head = {"time": datetime.now(UTC), "level": level, "message": message, "request_id": request_id.get()}
    return orjson.dumps(head | fields, default=str).decode()


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = {"logger": record.name, **getattr(record, "fields", {})}
        if record.exc_info and record.exc_info[0]:
            # An exception's text can quote a row of readings, so only its type and place are kept.
            frames = traceback.extract_tb(record.exc_info[2])
            fields["error"] = record.exc_info[0].__name__
            fields["trace"] = [f"{Path(frame.filename).name}:{frame.lineno} {frame.name}" for frame in frames]
        return _line(record.levelname.lower(), record.getMessage(), fields)


def configure(level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("glycast").setLevel(level.upper())  # libraries stay quiet: their debug lines hold data


def log_request(fields: dict[str, Any]) -> None:
    """Written directly: building a `logging` record would be a tenth of the cost of a forecast."""
    if _requests.isEnabledFor(logging.INFO):
        sys.stderr.write(_line("info", "request", fields) + "\n")

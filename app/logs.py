"""Logs as JSON lines on standard error, with no key and no glucose value in them."""

import logging
import sys
import traceback
from collections.abc import Mapping
from contextvars import ContextVar
from datetime import UTC, datetime
from pathlib import Path

import orjson

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)
_request_logger = logging.getLogger("glycast.requests")


def configure(level: str) -> None:
    """The level is for Glycast's own loggers. Libraries stay quiet, since their debug lines hold data."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("glycast").setLevel(level.upper())


def log_request(method: str, route: str, status: int, code: str | None, elapsed_s: float) -> None:
    """The line is written directly: building a `logging` record would be a tenth of the cost of a forecast."""
    if _request_logger.isEnabledFor(logging.INFO):
        fields = {"method": method, "route": route, "status": status, "code": code, "ms": round(elapsed_s * 1000, 1)}
        sys.stderr.write(_line("info", "request", fields) + "\n")


class _JsonFormatter(logging.Formatter):
    """A record's further fields come from `extra={"fields": {...}}`."""

    def format(self, record: logging.LogRecord) -> str:
        fields = {"logger": record.name, **getattr(record, "fields", {})}
        error_type, _, trace = record.exc_info or (None, None, None)
        if error_type is not None:
            # An exception's text can quote a row of readings, so only its type and place are kept.
            frames = traceback.extract_tb(trace)
            fields["error"] = error_type.__name__
            fields["trace"] = [f"{Path(frame.filename).name}:{frame.lineno} {frame.name}" for frame in frames]
        return _line(record.levelname.lower(), record.getMessage(), fields)


def _line(level: str, message: str, fields: Mapping[str, object]) -> str:
    line = {"time": datetime.now(UTC), "level": level, "message": message, "request_id": request_id.get(), **fields}
    return orjson.dumps(line, default=str).decode()

"""With GLYCAST_METRICS_PORT, the metrics are on that port alone, and it has only them and the health checks."""

from http import HTTPStatus

from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Receive, Scope, Send

_METRICS_PATH = "/metrics"
_ON_BOTH_PORTS = ("/healthz", "/readyz")


class MetricsPortFilter:
    """It goes by the socket that a request came in on, which no header can change."""

    def __init__(self, app: ASGIApp, port: int) -> None:
        self._app = app
        self._port = port

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and scope["path"] not in _ON_BOTH_PORTS:
            _, port = scope["server"]
            if (port == self._port) != (scope["path"].rstrip() == _METRICS_PATH):  # a route also matches before "\n"
                raise HTTPException(HTTPStatus.NOT_FOUND)
        await self._app(scope, receive, send)

"""Let pages on other origins call the API."""

from collections.abc import Sequence

from fastapi import FastAPI
from starlette.middleware.cors import CORSMiddleware

_EXPOSED_HEADERS = ("Content-Disposition", "ETag", "Glycast-Warning", "Retry-After", "WWW-Authenticate", "X-Request-Id")
_KEEP_PREFLIGHT_S = 7200


def allow(app: FastAPI, origins: Sequence[str]) -> None:
    """Call it once the gate is added. It then stands outside, so preflights need no key and problems get the headers.

    No route honours a cookie, so credentials stay off and any header may be sent.
    """
    if not origins:
        return
    app.add_middleware(
        CORSMiddleware,
        allow_origins=origins,
        allow_methods=["*"],
        allow_headers=["*"],
        expose_headers=_EXPOSED_HEADERS,
        max_age=_KEEP_PREFLIGHT_S,
    )

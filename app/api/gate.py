"""What every request passes through: its id, its key, the limits, and the log."""

import math
import re
import secrets
import time
from urllib.parse import parse_qs

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app import logs
from app.api import problems
from app.api.coalescing import Coalescer
from app.api.runtime import Runtime
from app.errors import TooLarge, TooMany, Unauthorized
from app.settings import MB
from app.store import keys
from app.store.keys import Caller

_REQUEST_ID = re.compile(r"[A-Za-z0-9-]{8,64}")
_SHA1 = re.compile(r"[0-9a-fA-F]{40}")
_KEYLESS_NIGHTSCOUT = ("/api/v1/status", "/api/v1/verifyauth")
_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
_NOT_MEANT = (b"application/x-www-form-urlencoded", b"text/plain")


class RateLimit:
    """A token bucket for each key, in this process. It holds a minute's worth of requests."""

    def __init__(self, per_minute: int) -> None:
        self._per_minute = per_minute
        self._buckets: dict[int, tuple[float, float]] = {}

    def take(self, key_id: int, now_s: float) -> None:
        tokens, then_s = self._buckets.get(key_id, (self._per_minute, now_s))
        tokens = min(self._per_minute, tokens + (now_s - then_s) * self._per_minute / 60)
        if tokens < 1:
            wait_s = math.ceil((1 - tokens) * 60 / self._per_minute)
            detail = f"This key may make {self._per_minute} requests a minute. Try again in {wait_s} s."
            raise TooMany("rate_limited", detail, retry_after_s=wait_s)
        self._buckets[key_id] = (tokens - 1, now_s)


class Gate:
    """The key is checked before a byte of the body is read."""

    def __init__(self, app: ASGIApp, runtime: Runtime) -> None:
        self._app, self._runtime = app, runtime
        self._callers: Coalescer[None, Caller] = Coalescer(lambda _, asked: keys.find(runtime.context.database, asked))
        self._rate = RateLimit(runtime.context.settings.rate_limit_per_minute)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started, headers, status, code = time.perf_counter(), Headers(scope=scope), 0, None
        given = headers.get("x-request-id", "")
        request_id = given if _REQUEST_ID.fullmatch(given) else secrets.token_hex(8)
        logs.request_id.set(request_id)

        async def answer(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                extra = [(b"x-request-id", request_id.encode()), (b"x-content-type-options", b"nosniff")]
                message["headers"] = [*message["headers"], *extra, (b"cache-control", b"no-store")]
            await send(message)

        try:
            scope["caller"] = await self._caller(scope, headers)
            await self._app(
                scope, receive if scope["method"] == "GET" else self._limited(scope, headers, receive), answer
            )
        except Exception as error:
            code, response = problems.explain(error)
            if not status:
                await response(scope, receive, answer)
        finally:
            # The route's pattern and not its URL, which holds a patient's id and may hold a secret.
            route, elapsed_s = getattr(scope.get("route"), "path", "other"), time.perf_counter() - started
            method = scope["method"] if scope["method"] in _METHODS else "other"
            self._runtime.metrics.observe(method, route, status, code, elapsed_s)
            fields = {"method": method, "route": route, "status": status, "code": code}
            logs.log_request(fields | {"ms": round(elapsed_s * 1000, 1)})
        return None

    async def _caller(self, scope: Scope, headers: Headers) -> Caller | None:
        path = scope["path"].removeprefix(scope.get("root_path", ""))
        nightscout = path.startswith("/api/v1/")
        if not nightscout and not path.startswith("/v1/"):
            return None
        scheme, _, key = headers.get("authorization", "").partition(" ")
        key_sha1 = keys.sha1_hex(key.strip()) if scheme.lower() == "bearer" else None
        if nightscout:
            scope["path"], path = (each.rstrip("/").removesuffix(".json") for each in (scope["path"], path))
            query = parse_qs(scope["query_string"].decode("latin-1"))
            if secret := headers.get("api-secret") or [*query.get("token", ()), *query.get("secret", ()), ""][0]:
                key_sha1 = secret.lower() if _SHA1.fullmatch(secret) else keys.sha1_hex(secret)
        caller = await self._callers.ask(None, key_sha1) if key_sha1 else None
        if caller is not None:
            self._rate.take(caller.key_id, time.monotonic())
        elif path not in _KEYLESS_NIGHTSCOUT:
            how = "a patient's key as the API secret" if nightscout else "`Authorization: Bearer KEY`"
            raise Unauthorized(
                "unauthorized", f"Send {how}, with a key from `glycast keys create` that is not revoked."
            )
        return caller

    def _limited(self, scope: Scope, headers: Headers, receive: Receive) -> Receive:
        settings, is_import = self._runtime.context.settings, scope["path"].endswith("/imports")
        limit_mb, seen = settings.max_upload_mb if is_import else settings.max_body_mb, 0

        def check(size: int) -> None:
            if size > limit_mb * MB:
                raise TooLarge("body_too_large", f"The body is over the limit of {limit_mb} MB. Send it in parts.")

        async def counted() -> Message:
            nonlocal seen
            message = await receive()
            seen += len(message.get("body", b""))
            check(seen)
            return message

        check(int(headers.get("content-length", 0)))
        # `curl -d` calls its JSON a form. No route takes a form, and no cookie is honoured, so this is safe.
        if headers.get("content-type", "text/plain").encode("latin-1").startswith(_NOT_MEANT):
            others = [pair for pair in scope["headers"] if pair[0] != b"content-type"]
            scope["headers"] = [*others, (b"content-type", b"application/json")]
        return counted

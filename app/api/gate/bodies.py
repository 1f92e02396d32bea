"""The size and the type of a request's body."""

import re

from starlette.datastructures import Headers
from starlette.types import Message, Receive, Scope

from app.errors import TooLarge
from app.settings import MB, Settings

_TAKEN_AS_JSON = ("application/x-www-form-urlencoded", "text/plain")
_IMPORTS_PATH = re.compile(r"/v1/patients/[^/]+/imports")


def limited(scope: Scope, headers: Headers, receive: Receive, settings: Settings) -> Receive:
    """Refuse a body that is said to be too large, and count one as it comes, since it need not state a length."""
    is_import = _IMPORTS_PATH.fullmatch(scope["path"].removeprefix(scope.get("root_path", "")))
    limit_mb = settings.max_upload_mb if is_import else settings.max_body_mb
    _check_size(int(headers.get("content-length", 0)), limit_mb)
    received_bytes = 0

    async def receive_and_count() -> Message:
        nonlocal received_bytes
        message = await receive()
        received_bytes += len(message.get("body", b""))
        _check_size(received_bytes, limit_mb)
        return message

    return receive_and_count


def default_to_json(scope: Scope, headers: Headers) -> None:
    """`curl -d` calls its JSON a form. No route takes a URL-encoded form or honours a cookie, so this is safe."""
    content_type = headers.get("content-type")
    if content_type is None or content_type.startswith(_TAKEN_AS_JSON):
        other_headers = [(name, value) for name, value in scope["headers"] if name != b"content-type"]
        scope["headers"] = [*other_headers, (b"content-type", b"application/json")]


def _check_size(size_bytes: int, limit_mb: int) -> None:
    if size_bytes > limit_mb * MB:
        raise TooLarge("body_too_large", f"The body is over the limit of {limit_mb} MB. Send it in parts.")

"""Find the key in a request, and the caller whom it stands for."""

import re
from collections.abc import Mapping
from urllib.parse import parse_qs

from starlette.datastructures import Headers
from starlette.types import Scope

from app.api.coalescing import Coalescer
from app.errors import Unauthorized
from app.store import keys
from app.store.database import Database
from app.store.keys import Caller

API_PREFIX = "/v1/"
NIGHTSCOUT_PREFIX = "/api/v1/"
_KEY_OPTIONAL = ("/api/v1/status", "/api/v1/verifyauth")
_SHA1 = re.compile(r"[0-9a-fA-F]{40}")


class Authenticator:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._lookups: Coalescer[None, str, Caller] = Coalescer(self._find)  # all keys are of one group

    async def caller_of(self, scope: Scope, headers: Headers) -> Caller | None:
        """None only for a path that needs no key. A Nightscout path is also brought into its plain form."""
        path = scope["path"].removeprefix(scope.get("root_path", ""))
        if path.startswith(API_PREFIX):
            key_sha1 = _bearer_sha1(headers)
            how_to_send = "`Authorization: Bearer KEY`"
        elif path.startswith(NIGHTSCOUT_PREFIX):
            path = _plain_nightscout_path(path)
            scope["path"] = _plain_nightscout_path(scope["path"])
            key_sha1 = _nightscout_secret_sha1(scope, headers) or _bearer_sha1(headers)
            how_to_send = "a patient's key as the API secret"
        else:
            return None
        caller = await self._lookups.ask(None, key_sha1) if key_sha1 else None
        if caller is None and path not in _KEY_OPTIONAL:
            detail = f"Send {how_to_send}, with a key from `glycast keys create` that is not revoked."
            raise Unauthorized("unauthorized", detail)
        return caller

    async def _find(self, _group: None, keys_sha1: list[str]) -> Mapping[str, Caller]:
        return await keys.find(self._database, keys_sha1)


def _bearer_sha1(headers: Headers) -> str | None:
    scheme, _, key = headers.get("authorization", "").partition(" ")
    return keys.sha1_hex(key.strip()) if scheme.lower() == "bearer" else None


def _nightscout_secret_sha1(scope: Scope, headers: Headers) -> str | None:
    """Uploaders send the key or its SHA-1, in a header or in the query."""
    secret = headers.get("api-secret")
    if not secret:
        query = parse_qs(scope["query_string"].decode("latin-1"))
        in_query = query.get("token") or query.get("secret")
        if not in_query:
            return None
        secret = in_query[0]
    return secret.lower() if _SHA1.fullmatch(secret) else keys.sha1_hex(secret)


def _plain_nightscout_path(path: str) -> str:
    """Nightscout takes each path also with `.json` or a slash at its end."""
    return path.rstrip("/").removesuffix(".json")

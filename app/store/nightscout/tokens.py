"""The tokens that API v3 clients get for a key. Only a digest is stored, and a token ends with its key."""

import hashlib
import secrets
from datetime import datetime
from typing import NamedTuple

import sqlalchemy as sa

from app.store.access import Access
from app.store.database import Connection, Database
from app.store.keys import Caller
from app.store.tables import nightscout_tokens as tokens

PREFIX = "glt_"
MAX_TOKENS_OF_A_KEY = 100  # a client whose token is dropped asks for another
_RANDOM_BYTES = 24
_FIND = """SELECT t.id, k.id, k.tenant_id, k.patient_name FROM nightscout_tokens t JOIN keys k ON k.id = t.key_id
    WHERE t.digest = %(digest)s AND t.expires_at > now() AND k.revoked_at IS NULL"""


class Bearer(NamedTuple):
    token_id: int
    caller: Caller


def create(connection: Connection, key_id: int, expires_at: datetime) -> str:
    """The key's expired and oldest tokens make room for it."""
    of_key = tokens.c.key_id == key_id
    live = sa.select(tokens.c.id).where(of_key, tokens.c.expires_at > sa.func.now())
    kept = live.order_by(tokens.c.id.desc()).limit(MAX_TOKENS_OF_A_KEY - 1)
    connection.execute(sa.delete(tokens).where(of_key, tokens.c.id.not_in(kept)))
    token = PREFIX + secrets.token_hex(_RANDOM_BYTES)
    connection.execute(sa.insert(tokens).values(key_id=key_id, digest=_digest(token), expires_at=expires_at))
    return token


async def find(database: Database, token: str) -> Bearer | None:
    """Never cached, so that a revocation holds on every replica at once."""
    rows = await database.fetch(_FIND, {"digest": _digest(token)})
    if not rows:
        return None
    ((token_id, key_id, tenant_id, patient_name),) = rows
    return Bearer(token_id, Caller(key_id, Access(tenant_id, patient_name)))


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()

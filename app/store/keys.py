"""Tenants and their keys. Only a digest of a key is stored."""

import hashlib
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from app.store.access import Access
from app.store.database import Connection, Database
from app.store.rows import all_records
from app.store.tables import keys, tenants

_RANDOM_BYTES = 20
_PREFIX_LENGTH = 10  # the start of a key is kept, so that people can tell their keys apart
_MAX_ID_DIGITS = 17  # so that the number fits a bigint
_FIND = "SELECT digest, id, tenant_id, patient_name FROM keys WHERE digest = ANY(%(digests)s) AND revoked_at IS NULL"


class Caller(NamedTuple):
    """Whoever a request's key stands for."""

    key_id: int
    access: Access


@dataclass(frozen=True, slots=True)
class Key:
    """What can be shown of a key after it was made."""

    id: int
    prefix: str
    tenant: str
    patient_name: str | None
    created_at: datetime
    revoked_at: datetime | None


def sha1_hex(key: str) -> str:
    """The form in which Nightscout uploaders send a secret."""
    return hashlib.sha1(key.encode(errors="replace")).hexdigest()


def _digest(key_sha1: str) -> bytes:
    """Taken over the SHA-1, so that one column serves both forms. Keys are random, so no slow hash is needed."""
    return hashlib.sha256(key_sha1.encode()).digest()


def ensure_tenant(connection: Connection, name: str) -> int:
    """The id of the tenant with this name, who is made if they are new."""
    upsert = insert(tenants).values(name=name).on_conflict_do_update(index_elements=["name"], set_={"name": name})
    return int(connection.execute(upsert.returning(tenants.c.id)).scalar_one())


def create(connection: Connection, tenant: str, patient_name: str | None = None) -> str:
    key = f"gly_{secrets.token_hex(_RANDOM_BYTES)}"
    row = sa.insert(keys).values(
        tenant_id=ensure_tenant(connection, tenant),
        patient_name=patient_name,
        digest=_digest(sha1_hex(key)),
        prefix=key[:_PREFIX_LENGTH],
    )
    connection.execute(row)
    return key


def listing(connection: Connection, tenant: str | None) -> list[Key]:
    query = sa.select(keys, tenants.c.name.label("tenant")).join(tenants).order_by(keys.c.id)
    if tenant:
        query = query.where(tenants.c.name == tenant)
    return all_records(Key, connection.execute(query))


def revoke(connection: Connection, id_or_key: str) -> bool:
    """Whether there is such a key. One that is already revoked keeps the time at which it was."""
    if id_or_key.isdecimal() and len(id_or_key) <= _MAX_ID_DIGITS:
        is_meant = keys.c.id == int(id_or_key)
    else:
        is_meant = keys.c.digest == _digest(sha1_hex(id_or_key))
    revoked_at = sa.func.coalesce(keys.c.revoked_at, sa.func.now())
    return connection.execute(sa.update(keys).where(is_meant).values(revoked_at=revoked_at)).rowcount > 0


async def find(database: Database, keys_sha1: Sequence[str]) -> dict[str, Caller]:
    """The caller of each key that is valid. It is never cached, so that a revocation holds on every replica at once."""
    sha1_by_digest = {_digest(key_sha1): key_sha1 for key_sha1 in keys_sha1}
    rows = await database.fetch(_FIND, {"digests": list(sha1_by_digest)})
    return {
        sha1_by_digest[digest]: Caller(key_id, Access(tenant_id, patient_name))
        for digest, key_id, tenant_id, patient_name in rows
    }

"""Tenants and their keys. Only a digest of a key is stored."""

import hashlib
import secrets
from collections.abc import Sequence
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from app.store.database import Database
from app.store.tables import keys, tenants

_FIND = "SELECT digest, id, tenant_id, patient_name FROM keys WHERE digest = ANY(%(digests)s) AND revoked_at IS NULL"


class Caller(NamedTuple):
    """Whose key a request carries. With a `patient_name`, it sees that patient alone."""

    key_id: int
    tenant_id: int
    patient_name: str | None

    def sees(self, patient_name: str) -> bool:
        return self.patient_name in (None, patient_name)


def sha1_hex(key: str) -> str:
    """The form in which Nightscout uploaders send a secret."""
    return hashlib.sha1(key.encode(errors="replace")).hexdigest()


def _digest(key_sha1: str) -> bytes:
    """Taken over the SHA-1, so that one column serves both forms. Keys are random, so no slow hash is needed."""
    return hashlib.sha256(key_sha1.encode()).digest()


def ensure_tenant(connection: sa.Connection, name: str) -> int:
    row = insert(tenants).values(name=name).on_conflict_do_update(index_elements=["name"], set_={"name": name})
    return int(connection.execute(row.returning(tenants.c.id)).scalar_one())


def create(connection: sa.Connection, tenant: str, patient_name: str | None = None) -> str:
    key = f"gly_{secrets.token_hex(20)}"
    owner = {"tenant_id": ensure_tenant(connection, tenant), "patient_name": patient_name}
    connection.execute(sa.insert(keys).values(**owner, digest=_digest(sha1_hex(key)), prefix=key[:10]))
    return key


def listing(connection: sa.Connection, tenant: str | None) -> Sequence[sa.Row[Any]]:
    query = sa.select(keys, tenants.c.name.label("tenant")).join(tenants).order_by(keys.c.id)
    return connection.execute(query.where(tenants.c.name == tenant) if tenant else query).all()


def revoke(connection: sa.Connection, id_or_key: str) -> bool:
    is_id = id_or_key.isdecimal() and len(id_or_key) < 18
    which = keys.c.id == int(id_or_key) if is_id else keys.c.digest == _digest(sha1_hex(id_or_key))
    change = sa.update(keys).where(which).values(revoked_at=sa.func.coalesce(keys.c.revoked_at, sa.func.now()))
    return bool(connection.execute(change).rowcount)


async def find(database: Database, keys_sha1: Sequence[str]) -> dict[str, Caller]:
    """Never cached, so that a revocation holds on every replica at once."""
    asked = {_digest(key_sha1): key_sha1 for key_sha1 in keys_sha1}
    return {asked[digest]: Caller(*rest) for digest, *rest in await database.fetch(_FIND, {"digests": list(asked)})}

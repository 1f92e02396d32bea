"""The secrets that sign a webhook's events. Here alone do they pass between their plain and their stored form."""

import base64
import secrets
import time
from datetime import timedelta

from app.errors import Refusal
from app.services.events.encryption import Cipher
from app.store.db.database import Connection, Database
from app.store.events import webhooks
from app.store.events.webhooks import PreviousSecret, Webhook

MAX_PREVIOUS = 5  # each adds a signature to every request

_SECRET_BYTES = 32


def new(connection: Connection, cipher: Cipher) -> str:
    """A process that cannot read the stored secrets makes none, since it would store it under another key or none."""
    if stored := webhooks.any_encrypted_secret(connection):
        cipher.decrypt(stored)
    return "whsec_" + base64.b64encode(secrets.token_bytes(_SECRET_BYTES)).decode()


def in_force(cipher: Cipher, webhook: Webhook) -> list[str]:
    """Newest first."""
    if webhook.secret is None:
        raise Refusal("secret_lost", "This webhook's secret was lost with the key that encrypted it. Rotate it.")
    return [cipher.decrypt(stored) for stored in _stored_secrets(webhook)]


def overlapping(webhook: Webhook) -> list[PreviousSecret]:
    """The earlier secrets that still sign."""
    return [each for each in webhook.previous_secrets if each["expires_s"] > time.time()]


def rotate(connection: Connection, cipher: Cipher, webhook: Webhook, overlap: timedelta) -> str:
    """The new secret of a locked webhook. Every earlier one ends within the overlap.

    They are all kept until then, so a client that lost the answer can ask again without locking its receiver out.
    """
    secret = new(connection, cipher)
    ends_s = time.time() + overlap.total_seconds()
    previous: list[PreviousSecret] = []
    if overlap and webhook.secret is not None:
        earlier = [PreviousSecret(secret=webhook.secret, expires_s=ends_s), *overlapping(webhook)]
        previous = [PreviousSecret(secret=each["secret"], expires_s=min(each["expires_s"], ends_s)) for each in earlier]
    if len(previous) > MAX_PREVIOUS:
        detail = f"{MAX_PREVIOUS} earlier secrets still sign. Wait until one has ended, or set `overlap_min` to 0."
        raise Refusal("too_many_secrets", detail)
    _store(connection, cipher, webhook.id, secret, previous)
    return secret


def encrypt_stored(database: Database, cipher: Cipher) -> int:
    """Put every secret under the first key, and count the webhooks that this changes.

    If any cannot be read it raises `SecretKeyError` and changes none, so that a wrong key does not spread.
    """
    with database.transaction() as connection:
        found = webhooks.of_all_tenants(connection)
    outdated = [each for each in found if not all(map(cipher.is_current, _stored_secrets(each)))]
    for webhook in outdated:
        in_force(cipher, webhook)
    for webhook in outdated:
        with database.transaction() as connection:
            locked = webhooks.lock(connection, webhook.id)  # it may have been rotated or deleted meanwhile
            if locked is not None and locked.secret is not None:
                _store(connection, cipher, locked.id, cipher.decrypt(locked.secret), overlapping(locked))
    return len(outdated)


def unreadable(connection: Connection, cipher: Cipher) -> list[Webhook]:
    found = webhooks.of_all_tenants(connection)
    return [each for each in found if not all(map(cipher.can_decrypt, _stored_secrets(each)))]


def _stored_secrets(webhook: Webhook) -> list[str]:
    if webhook.secret is None:
        return []
    return [webhook.secret, *(each["secret"] for each in overlapping(webhook))]


def _store(
    connection: Connection, cipher: Cipher, webhook_id: int, secret: str, previous: list[PreviousSecret]
) -> None:
    """`secret` is plain, and `previous` are as they were stored."""
    encrypted_anew = [
        PreviousSecret(secret=cipher.encrypt(cipher.decrypt(each["secret"])), expires_s=each["expires_s"])
        for each in previous
    ]
    webhooks.set_secrets(connection, webhook_id, cipher.encrypt(secret), encrypted_anew)

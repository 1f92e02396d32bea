"""Encrypt secrets for the database with GLYCAST_SECRET_KEY."""

import base64
from collections.abc import Sequence
from functools import cache

from cryptography.fernet import Fernet, InvalidToken, MultiFernet
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from app.errors import Unavailable
from app.store.events.webhooks import ENCRYPTED_PREFIX

# These are part of the stored format. The salt is fixed, since every process must derive the same key by itself.
_SALT = b"glycast webhook secrets"
_SCRYPT_COST = 2**14
_SCRYPT_BLOCK_SIZE = 8
_FERNET_KEY_BYTES = 32


class SecretKeyError(Unavailable):
    """This process lacks the key with which a secret was encrypted."""


class Cipher:
    """The first key encrypts, and any of them decrypts. With no key, secrets are stored as they are."""

    def __init__(self, keys: Sequence[str]) -> None:
        self._fernets = [_fernet_of(key) for key in keys]

    def encrypt(self, secret: str) -> str:
        if not self._fernets:
            return secret
        return ENCRYPTED_PREFIX + self._fernets[0].encrypt(secret.encode()).decode()

    def decrypt(self, stored: str) -> str:
        if not stored.startswith(ENCRYPTED_PREFIX):
            return stored
        if not self._fernets:
            detail = "Webhook secrets are encrypted, and GLYCAST_SECRET_KEY is not set. The operator must set it."
            raise SecretKeyError("secret_key_missing", detail)
        secret = _decrypted(stored, self._fernets)
        if secret is None:
            detail = "GLYCAST_SECRET_KEY is not the key that encrypted the webhook secrets. The operator must set that."
            raise SecretKeyError("secret_key_wrong", detail)
        return secret

    def can_decrypt(self, stored: str) -> bool:
        try:
            self.decrypt(stored)
        except SecretKeyError:
            return False
        return True

    def is_current(self, stored: str) -> bool:
        """Whether it is stored as `encrypt` would store it now."""
        if not stored.startswith(ENCRYPTED_PREFIX):
            return not self._fernets
        return bool(self._fernets) and _decrypted(stored, self._fernets[:1]) is not None


def _decrypted(stored: str, fernets: Sequence[Fernet]) -> str | None:
    try:
        return MultiFernet(fernets).decrypt(stored.removeprefix(ENCRYPTED_PREFIX)).decode()
    except InvalidToken:
        return None


@cache
def _fernet_of(key: str) -> Fernet:
    """Any text will do as a key, and scrypt makes each guess at a weak one slow."""
    scrypt = Scrypt(_SALT, _FERNET_KEY_BYTES, n=_SCRYPT_COST, r=_SCRYPT_BLOCK_SIZE, p=1)
    derived = scrypt.derive(key.encode(errors="surrogateescape"))
    return Fernet(base64.urlsafe_b64encode(derived))

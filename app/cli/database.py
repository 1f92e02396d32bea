"""Commands on the database as a whole."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from app.settings import Settings

if TYPE_CHECKING:
    from app.store.db.database import Database

_MAX_BACKLOG_AT_START_S = 20  # a worker derives the rest of what an earlier release stored

log = logging.getLogger("glycast.database")


@contextmanager
def opened(*, migrated: bool = True) -> Iterator["Database"]:
    """The configured or embedded database for the length of a command. Its errors become one line each."""
    from app.embedded_postgres.lifetime import database_url
    from app.store.db import servers
    from app.store.db.database import Database

    settings = Settings()
    with database_url(settings) as url:
        database = Database(url, settings)
        try:
            if migrated:
                _upgrade(database, _MAX_BACKLOG_AT_START_S)
            yield database
        except servers.ERRORS as error:
            raise servers.explained(error) from error
        finally:
            database.close()


def migrate(
    force: Annotated[bool, typer.Option("--force", help="Go on although an older release seems connected.")] = False,
) -> None:
    """Bring the database up to this release's schema, and its webhook secrets under GLYCAST_SECRET_KEY."""
    with opened(migrated=False) as database, database.awaiting_standby():
        _upgrade(database, force=force)
        encrypt_secrets(database)
        typer.echo("The database is up to date.", err=True)


def backup(file: Annotated[Path, typer.Argument(dir_okay=False, help="The new file to write.")]) -> None:
    """Write the whole database to one file. The service may keep running."""
    from app.embedded_postgres.binaries import binaries
    from app.store.db import backups

    with opened(migrated=False) as database:
        backups.dump(database, file, binaries())


def restore(file: Annotated[Path, typer.Argument(exists=True, dir_okay=False, help="A backup.")]) -> None:
    """Load a backup into an empty database."""
    from app.embedded_postgres.binaries import binaries
    from app.store.db import backups

    with opened(migrated=False) as database, database.awaiting_standby():
        backups.restore(database, file, binaries())
        _upgrade(database, force=True)  # nothing can have been serving an empty database
        encrypt_secrets(database)


def forget_secrets(yes: Annotated[bool, typer.Option("--yes", help="Do not ask first.")] = False) -> None:
    """If a key is lost, drop the webhook secrets that GLYCAST_SECRET_KEY cannot read."""
    from app.services.events import signing_secrets
    from app.services.events.encryption import Cipher
    from app.store.events import webhooks

    with opened() as database, database.transaction() as connection:
        unreadable = signing_secrets.unreadable(connection, Cipher(Settings().secret_key))
        if unreadable and not yes:
            question = f"{len(unreadable)} of the webhooks will send nothing until their tenants rotate them. Go on?"
            typer.confirm(question, abort=True, err=True)
        for webhook in unreadable:
            webhooks.set_secrets(connection, webhook.id, secret=None, previous=[])
    typer.echo(f"Webhooks that must be rotated: {len(unreadable)}.", err=True)


def encrypt_secrets(database: "Database") -> None:
    """A missing or wrong key is logged and stops nothing, since uploads, forecasts and the stream need no secret."""
    from app.services.events import signing_secrets
    from app.services.events.encryption import Cipher, SecretKeyError

    try:
        changed = signing_secrets.encrypt_stored(database, Cipher(Settings().secret_key))
    except SecretKeyError as error:
        advice = "Deliveries wait until then. If the key is lost, see `glycast forget-secrets --help`."
        log.error("%s %s", error.detail, advice, extra={"fields": {"code": error.code}})
    else:
        if changed:
            log.info("encrypted the secrets of %d webhooks", changed)


def _upgrade(database: "Database", max_backlog_s: float = math.inf, *, force: bool = False) -> None:
    from app.store.db import schema
    from app.store.nightscout import backlog as stored_backlog

    schema.migrate(database, force=force)
    with database.transaction() as connection:
        if stored_backlog.is_empty(connection):
            return
    from app.services.nightscout import backlog  # only now, since it takes seconds to import

    backlog.work_off(database, max_backlog_s)

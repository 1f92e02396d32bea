"""Commands on keys."""

import re
from typing import Annotated

import typer

from app.cli.database import opened
from app.errors import BadInput, NotFound

cli = typer.Typer(help="Make, list and revoke API keys.", no_args_is_help=True)

_MAX_TENANT_LENGTH = 128


@cli.command()
def create(
    tenant: Annotated[str, typer.Option(help="Made if it is new.")],
    patient: Annotated[str | None, typer.Option(help="Limit the key to the patient with this id.")] = None,
) -> None:
    """Print a new key. It is shown only this once."""
    from app.store import keys
    from app.store.patients import NAME_PATTERN

    if not (tenant.strip() and tenant.isprintable() and len(tenant) <= _MAX_TENANT_LENGTH):
        raise BadInput("bad_name", f"--tenant takes a name of 1 to {_MAX_TENANT_LENGTH} printable characters.")
    if patient is not None and not re.fullmatch(NAME_PATTERN, patient):
        raise BadInput("bad_name", "--patient takes up to 128 letters, digits and _ . : @ + | = -")
    with opened() as database:
        with database.transaction() as connection:
            key = keys.create(connection, tenant, patient)
        typer.echo(key)


@cli.command("list")
def list_keys(tenant: Annotated[str | None, typer.Option(help="Only this tenant's.")] = None) -> None:
    """Print each key's id, first letters, tenant, patient and state, separated by tabs."""
    from app.store import keys

    with opened() as database, database.transaction() as connection:
        typer.echo("id\tprefix\ttenant\tpatient\tcreated\tstate")
        for key in keys.listing(connection, tenant):
            state = "revoked" if key.revoked_at else "active"
            typer.echo(f"{key.id}\t{key.prefix}\t{key.tenant}\t{key.patient_name or '-'}\t{key.created_at:%F}\t{state}")


@cli.command()
def revoke(key: Annotated[str, typer.Argument(help="The key's id from `keys list`, or the key itself.")]) -> None:
    """Stop a key from working, on every replica at once."""
    from app.store import keys

    with opened() as database, database.transaction() as connection:
        if not keys.revoke(connection, key):
            raise NotFound("key_not_found", "There is no such key. `glycast keys list` shows their ids.")

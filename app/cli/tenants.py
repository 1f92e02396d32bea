"""Commands on tenants. `keys create` makes one."""

from typing import TYPE_CHECKING, Annotated

import typer

from app.cli.database import opened
from app.errors import NotFound

if TYPE_CHECKING:
    from app.store.auth.tenants import TenantSummary
    from app.store.db.database import Database

cli = typer.Typer(help="List and delete tenants.", no_args_is_help=True)

_COLUMNS = ("tenant", "created", "patients", "readings")


@cli.command("list")
def list_tenants(tenant: Annotated[str | None, typer.Option(help="Only this one.")] = None) -> None:
    """Print a line for each tenant, with tabs between its columns."""
    with opened() as database:
        found = _find(database, tenant)
    typer.echo("\t".join(_COLUMNS))
    for each in found:
        typer.echo(f"{each.name}\t{each.created_at:%F}\t{each.patients}\t{each.readings}")


@cli.command()
def delete(
    tenant: Annotated[str, typer.Argument(help="The tenant's name.")],
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask first.")] = False,
) -> None:
    """Delete a tenant for good, with its patients, keys, models, webhooks and audit trail."""
    from app.store.auth import tenants

    with opened() as database:
        (found,) = _find(database, tenant)
        described = f"{found.name} (patients: {found.patients:,}, readings: {found.readings:,})"
        if not yes:
            typer.confirm(f"Delete {described}? This cannot be undone.", abort=True, err=True)
        tenants.delete(database, found.id)
    typer.echo(f"Deleted {described}.", err=True)


def _find(database: "Database", name: str | None) -> list["TenantSummary"]:
    from app.store.auth import tenants

    with database.transaction() as connection:
        found = tenants.listing(connection, name)
    if name is not None and not found:
        raise NotFound("tenant_not_found", "There is no such tenant. `glycast tenants list` shows their names.")
    return found

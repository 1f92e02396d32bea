"""The commands. Each imports what it needs when it runs, so that `--help` and `keys` start quickly."""

import os
import sys

import typer
from pydantic import ValidationError

from app import __version__
from app.cli import database, kernels, keys, modelling, serving, tenants
from app.errors import GlycastError

cli = typer.Typer(
    help=f"Glycast {__version__}: forecasts from CGM data. Not a medical device.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (serving.serve, serving.worker, database.migrate, database.backup, database.restore):
    cli.command()(command)
cli.command()(database.forget_secrets)
cli.command("compile")(kernels.compile_kernels)
cli.add_typer(keys.cli, name="keys")
cli.add_typer(tenants.cli, name="tenants")
cli.command()(modelling.train)
cli.command()(modelling.evaluate)


def main() -> None:
    # The matrices are small, so more threads would only take cores from requests.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    try:
        cli()
    except GlycastError as error:
        sys.exit(f"glycast: {error.detail}")
    except ValidationError as error:
        sys.exit(_bad_settings(error))


def _bad_settings(error: ValidationError) -> str:
    """A line for each setting that cannot be read, under the name of its environment variable."""
    lines = []
    for each in error.errors():
        setting = str(each["loc"][0])
        lines.append(f"glycast: GLYCAST_{setting.upper()}: {each['msg']}")
    return "\n".join(lines)


if __name__ == "__main__":
    main()

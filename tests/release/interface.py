"""What programs rely on outside HTTP, and what a database holds, as plain data that two releases can be compared by."""

import hashlib
import inspect

import psycopg
import typer.main
from psycopg import sql
from pydantic_core import to_jsonable_python

from app.cli.main import cli
from app.models.sensor import estimators
from app.settings import Settings
from tests.manual.pages import documented_errors


def commands(command=None, words=("glycast",)):
    """Each command, with whether each of its flags and arguments is required and what its default is."""
    command = command or typer.main.get_command(cli)
    found = {" ".join(words): dict(_parameters(command))}
    for name, below in getattr(command, "commands", {}).items():
        found |= commands(below, (*words, name))
    return found


def _parameters(command):
    arguments = 0
    for parameter in command.params:
        facts = {"required": parameter.required, "default": None if parameter.required else str(parameter.default)}
        if parameter.param_type_name == "argument":
            arguments += 1
            yield f"argument {arguments}", facts
        else:
            yield from ((flag, facts) for flag in parameter.opts)


def settings():
    """Each environment variable with its default. One that is worked out on the machine is left as None."""
    return {
        f"GLYCAST_{name.upper()}": None if field.default_factory else to_jsonable_python(field.default)
        for name, field in Settings.model_fields.items()
    }


def public_functions():
    """The parameters of each method of the sensor estimators, which are the project's Python interface."""
    return {
        f"{estimator.__name__}.{name}": list(inspect.signature(method).parameters)
        for estimator in estimators.FAMILIES.values()
        for name, method in inspect.getmembers(estimator, inspect.isfunction)
        if method.__module__ == estimators.__name__ and (name == "__init__" or not name.startswith("_"))
    }


def documented_error_codes():
    return sorted(code for _, code in documented_errors())


def table_columns(url):
    """The columns of Glycast's own tables."""
    query = """SELECT table_name::text, array_agg(column_name::text ORDER BY ordinal_position)
        FROM information_schema.columns
        WHERE table_schema = 'public' AND table_name !~ '^(procrastinate_|alembic_)'
            AND table_name NOT IN (SELECT relname FROM pg_class WHERE relispartition)
        GROUP BY 1 ORDER BY 1"""
    with psycopg.connect(url) as connection:
        return dict(connection.execute(query).fetchall())


def table_contents(url, columns):
    """For each table, the number of its rows and a digest of the given columns."""
    contents = {}
    with psycopg.connect(url, options="-c TimeZone=UTC") as connection:
        for table, names in columns.items():
            fields = sql.SQL(", ").join(map(sql.Identifier, names))
            query = sql.SQL("SELECT ROW({})::text FROM {}").format(fields, sql.Identifier(table))
            rows = sorted(row for (row,) in connection.execute(query))
            digest = hashlib.sha256("\n".join(rows).encode()).hexdigest()
            contents[table] = {"columns": names, "rows": len(rows), "sha256": digest}
    return contents

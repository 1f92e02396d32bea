"""The database's URL, which may name a primary and its standbys."""

from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from app.errors import BadInput

_CONNECT_TIMEOUT_S = 3
_ADDRESS_PARTS = ("host", "hostaddr", "port")


class Hosts:
    """The host that last took a connection is tried first.

    Otherwise every connection would wait for a frozen former primary, and go back to it if it woke up.
    """

    def __init__(self, url: str) -> None:
        options: dict[str, Any] = {"connect_timeout": _CONNECT_TIMEOUT_S, **_parsed(url)}
        lists = {part: str(options[part]).split(",") for part in _ADDRESS_PARTS if "," in str(options.get(part))}
        if lists:
            options.setdefault("target_session_attrs", "read-write")
        self.conninfo = make_conninfo(**options)
        self.application_name: str = options.get("application_name", "")
        self._lists = {} if options.get("load_balance_hosts") == "random" else lists  # then no host is the current one
        self._current = 0

    def in_order(self, **options: Any) -> str:
        """The conninfo of all hosts, from the current one on."""
        first = self._current
        rotated = {part: ",".join(values[first:] + values[:first]) for part, values in self._lists.items()}
        return make_conninfo(self.conninfo, fallback_application_name="glycast", **rotated, **options)

    def current_alone(self) -> str:
        """Its conninfo, whether or not it takes writes."""
        address = {part: values[self._current] for part, values in self._lists.items()}
        return make_conninfo(self.conninfo, **address, target_session_attrs="any")

    def follow(self, reached: psycopg.ConnectionInfo) -> bool:
        """Make the host of a new connection the current one. True if that is a change."""
        former = self._current
        for index, address in enumerate(zip(*self._lists.values(), strict=False)):
            parts = zip(self._lists, address, strict=True)
            if all(value in ("", str(getattr(reached, part))) for part, value in parts):
                self._current = index
                break
        return self._current != former


def _parsed(url: str) -> dict[str, Any]:
    """The URL may be in SQLAlchemy's spelling."""
    try:
        return conninfo_to_dict(url.replace("postgresql+psycopg://", "postgresql://", 1))
    except psycopg.ProgrammingError:
        # Not chained: libpq's message would repeat the password.
        raise BadInput("bad_setting", "GLYCAST_DATABASE_URL must look like postgresql://user:pass@host/db.") from None

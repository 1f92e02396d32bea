"""Postgres: tables, queries, the artifact registry and the embedded server."""

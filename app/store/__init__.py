"""All of Glycast's SQL: the tables, a module of queries for each subject, and the registry of versions.

A query takes an open `Connection` and returns typed records, so no other layer knows of rows or columns.
"""

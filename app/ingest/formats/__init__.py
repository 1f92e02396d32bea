"""A reader for each format. Each module's docstring says what its files look like and how they are recognised.

A reader takes a `Table` or a `Listing`, and a `Draft`. If the first rows are not of its format, it returns None and
reads no further, since the rows can be walked only once and the next reader needs them. Otherwise it hands the cells of
each record to the draft, and returns the format's name. `app/ingest/files.py` lists the readers in the order tried.

Patterns for column names are matched against `Header.names`: lower case, no accents, and a space for an underscore.

`plain_columns` and `plain_times` are parts of `plain`, and `nutrients` is shared by the formats with a food log.
"""

"""Open an upload, and give its content as tables or as listings of JSON objects.

`containers` unpacks the upload into parts, with `workbooks` for spreadsheets. `text` decodes a part. `tables` splits
delimited text into rows, and `documents` streams JSON once `json_shape` has found it safe to parse.

An upload may be hostile, so each module limits the memory and the time that one can take.
"""

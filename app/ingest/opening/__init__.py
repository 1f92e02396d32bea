"""Open an upload, and give its content as tables or as listings of JSON objects.

`containers` unpacks the upload into parts, with `workbooks` for spreadsheets. `text` decodes a part, with `code_pages`
if it is not Unicode. `delimited` splits text into `tables`, and `json_files` finds the lists of `documents` once
`json_shape` has found the JSON safe to parse.

An upload may be hostile, so each module limits the memory and the time that one can take. Past a limit it is refused.
"""

"""Keep account of an upload: what it held that is not stored, and whose it is.

`ledger` counts what is left out, `reasons` has the words for why, and `people` refuses an upload of several people.
"""

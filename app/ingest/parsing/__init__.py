"""The second stage: read one cell as a number, a unit or a time."""

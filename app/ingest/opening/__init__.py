"""The first stage: open an upload, and give its content as tables or as lists of JSON records."""

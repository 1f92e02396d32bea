"""All of a patient's data as one file, which an import reads back. Each format has a module with a `write`."""

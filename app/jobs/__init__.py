"""Background work on procrastinate."""

"""The `glycast` command."""

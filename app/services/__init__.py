"""Decisions: load a history, pick a model version, call it, keep the result."""

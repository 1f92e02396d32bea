"""Glucose records and their measures. Pure: no database, no HTTP, no clock."""

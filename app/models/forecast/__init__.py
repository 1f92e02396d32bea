"""Glucose over the next hour, with a band."""

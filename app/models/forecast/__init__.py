"""Glucose over the next two hours, with a band."""

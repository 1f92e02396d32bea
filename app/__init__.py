"""Glycast: forecasts with honest uncertainty from continuous glucose monitor data."""

__version__ = "0.2.0"

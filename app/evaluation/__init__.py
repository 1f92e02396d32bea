"""Backtests, scores and baselines, through the functions that serve requests."""

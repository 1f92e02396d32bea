"""Score forecasts at every reading of a history. Errors are taken for each person, then averaged over people."""

from app.evaluation.forecast.report import scores, tables
from app.evaluation.forecast.trials import trial

__all__ = ["scores", "tables", "trial"]

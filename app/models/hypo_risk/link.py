"""The last step of each method: from its score to a probability, and the threshold for calling a patient at risk."""

from typing import NamedTuple

import numpy as np

from app.glucose.history import Array
from app.models.logistic import fit_logistic, sigmoid


class Link(NamedTuple):
    """A line from a score to the log odds of a serious low. The array `link` of a version holds it in this order."""

    intercept: float
    slope: float

    def probability(self, scores: Array) -> Array:
        return sigmoid(self.intercept + self.slope * scores)


_PENALTY = Link(intercept=0.0, slope=1.0)  # the intercept is left free to match the share of weeks with a low


def fit_link(scores: Array, happened: Array) -> Link:
    """By logistic regression, from each week's score and whether a serious low followed it."""
    with_intercept = np.column_stack([np.ones(len(scores)), scores])
    return Link(*fit_logistic(with_intercept, happened, np.array(_PENALTY)))


def balanced_threshold(probability: Array, happened: Array) -> float:
    """The probability at which sensitivity meets specificity."""
    order = np.argsort(probability)
    sensitivity = 1 - np.cumsum(happened[order]) / max(happened.sum(), 1)
    specificity = np.cumsum(~happened[order]) / max((~happened).sum(), 1)
    nearest = np.abs(sensitivity - specificity).argmin()
    return float(probability[order][nearest])


def link_arrays(link: Link, scores: Array, happened: Array) -> dict[str, Array]:
    """The arrays that every method stores: its link, and a threshold, here balanced on these weeks."""
    threshold = balanced_threshold(link.probability(scores), happened)
    return {"link": np.array(link), "threshold": np.array([threshold])}

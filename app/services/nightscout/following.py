"""Choose between devices that report the same instants, so that the stored trace follows one of them.

Two apps that read one sensor can be 25 mg/dL apart. If the first to arrive won each instant, the trace would jump
between them. So an instant goes to the device that had the instant before it, whenever that device reports. Where it
does not, the other device's reading is stored, and that device is followed from then on.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from app.glucose.merging import SAME_READING_S
from app.glucose.units import MINUTE_S

MEMORY_S = 30 * MINUTE_S  # after a longer gap no device is being followed


class Report(NamedTuple):
    """One device's reading, stored or just sent."""

    time_s: float
    glucose_mg_dl: float
    device: str | None
    row: int | None  # in the upload; None for a stored one


class Choice(NamedTuple):
    """A sent reading that gets its instant."""

    winner: Report
    displaced: Report | None  # another device's stored reading, which has to give way


def choose(reports: Iterable[Report]) -> Iterator[Choice]:
    followed: Report | None = None
    for rivals in _by_instant(reports):
        stored = next((report for report in rivals if report.row is None), None)
        winner = stored or rivals[0]
        is_following = followed is not None and rivals[0].time_s - followed.time_s <= MEMORY_S
        if followed is not None and is_following and winner.device != followed.device:
            sent = (report for report in rivals if report.row is not None)
            winner = next((report for report in sent if report.device == followed.device), winner)
        if winner is not stored:
            yield Choice(winner, displaced=stored)
        followed = winner


def _by_instant(reports: Iterable[Report]) -> Iterator[list[Report]]:
    """Oldest first. Uploaders stamp one reading some seconds apart."""
    rivals: list[Report] = []
    for report in sorted(reports, key=lambda each: each.time_s):
        if rivals and report.time_s - rivals[0].time_s > SAME_READING_S:
            yield rivals
            rivals = []
        rivals.append(report)
    if rivals:
        yield rivals

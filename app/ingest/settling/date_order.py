"""Whether an upload's dates have the day or the month first. The order is shown or asked for, and never guessed."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from app.errors import BadInput
from app.glucose.history import Array
from app.glucose.units import DAY_S
from app.ingest.parsing import times

_MAX_MISREAD_YEARS = 2  # a file is taken to span no more than one New Year


@dataclass(slots=True)
class DateEvidence:
    """What the dates so far say of their order, as examples for an error to quote."""

    fits_only: dict[str, str] = field(default_factory=dict)  # under "dmy" or "mdy", a date that fits only that order
    fits_both: str | None = None  # a record's date that is another day in each order

    def add(self, time: Any, day_first_s: float, month_first_s: float, *, is_record: bool) -> None:
        """Take a time cell that differs between the orders. Only a record's makes it necessary to know the order."""
        if math.isnan(day_first_s) or math.isnan(month_first_s):
            order = "mdy" if math.isnan(day_first_s) else "dmy"
            if order not in self.fits_only:
                self.fits_only[order] = times.shown_date(time)
        elif is_record and self.fits_both is None:
            self.fits_both = times.shown_date(time)

    @property
    def has_year_last(self) -> bool:
        """Whether any date was read as numbers with the year last."""
        return bool(self.fits_only or self.fits_both)


def is_day_first(evidence: DateEvidence, asked: str | None) -> bool:
    """The order that the dates show or the caller asks for. Refuses if the two differ, or if neither tells."""
    fits_only = evidence.fits_only
    if len(fits_only) > 1:
        raise BadInput(
            "ambiguous_dates",
            f"The dates are mixed: {fits_only['dmy']} is day first and {fits_only['mdy']} month first, so no "
            "`date_order` fits. Export the file again.",
        )
    if fits_only:
        ((order, example),) = fits_only.items()
        if asked and asked != order:
            raise BadInput("wrong_date_order", f"`date_order` is {asked}, but the date {example} fits only {order}.")
        return order == "dmy"
    if asked:
        return asked == "dmy"
    if evidence.fits_both:
        raise BadInput(
            "ambiguous_dates",
            f"Dates such as {evidence.fits_both} fit both day first and month first. Send the file again with "
            "`date_order=dmy` or `date_order=mdy`.",
            fits_both=evidence.fits_both.strip("'"),  # without the quotes that it has in a sentence
        )
    return True  # every record's date is the same in both orders


def check_year_is_last(written_s: Array) -> None:
    """Days in a row written as 25-03-14 would pass for the 25th of March in one year after another."""
    dates = np.unique(written_s // DAY_S).astype("datetime64[D]")
    years = np.unique(dates.astype("datetime64[Y]"))
    days_of_month = np.unique(dates - dates.astype("datetime64[M]"))
    if len(years) > len(days_of_month) and len(days_of_month) <= _MAX_MISREAD_YEARS:
        detail = "The dates seem to start with a two-digit year, which no `date_order` fits. Write it with four digits."
        raise BadInput("ambiguous_dates", detail)

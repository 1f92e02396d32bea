"""Tables of scores, printed as Markdown so that the docs can hold them as they are."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from app.glucose.history import Array


@dataclass(slots=True)
class Table:
    title: str
    header: Sequence[str]
    rows: list[Sequence[object]] = field(default_factory=list)

    def add(self, *cells: object) -> None:
        self.rows.append(cells)

    def __str__(self) -> str:
        lines = [
            [str(cell).replace("nan%", "-").replace("nan", "-") for cell in row] for row in (self.header, *self.rows)
        ]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        body = ("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
        return "\n".join((f"**{self.title}**", "", *body))


def mean(values: Sequence[float] | Array) -> float:
    """NaN for nothing, without a warning."""
    return float(np.mean(values)) if len(values) else np.nan


def add_reliability(table: Table, chance: Array, happened: Array, edges: Sequence[float], *label: str) -> None:
    """A row for each range of stated chances: how many, the mean chance, and how often it happened."""
    bins = np.digitize(chance, edges[1:-1])
    for index in np.unique(bins):
        rows = bins == index
        span = f"{edges[index]:.0%} to {edges[index + 1]:.0%}"
        table.add(*label, span, rows.sum(), f"{chance[rows].mean():.1%}", f"{happened[rows].mean():.1%}")

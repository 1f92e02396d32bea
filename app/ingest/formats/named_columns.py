"""The columns that a caller names, for a table whose header the vocabulary does not know."""

from dataclasses import asdict, dataclass

from app.ingest.opening.tables import Header
from app.ingest.parsing.vocabulary import words


@dataclass(frozen=True, slots=True, kw_only=True)
class NamedColumns:
    """The name of the column in each role, if one is given."""

    time: str | None = None
    date: str | None = None
    glucose: str | None = None
    carbs: str | None = None
    bolus: str | None = None
    basal: str | None = None

    def given(self) -> dict[str, str]:
        return {role: name for role, name in asdict(self).items() if name}

    def found_in(self, header: Header) -> dict[str, int]:
        """By role. Of two names that differ only in case or punctuation, the one that is spelled so is taken."""
        found = {}
        for role, name in self.given().items():
            if name in header.cells:
                found[role] = header.cells.index(name)
            elif words(name) and words(name) in header.words:
                found[role] = header.words.index(words(name))
        return found


NONE_NAMED = NamedColumns()

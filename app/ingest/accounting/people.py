"""Refuse an upload that names more than one person. No name is kept beyond the upload, or quoted."""

import re
from collections.abc import Sequence
from typing import Any

from app.errors import BadInput
from app.ingest.parsing.values import fold, is_blank
from app.ingest.parsing.vocabulary import words

_NAME_LABEL = re.compile(
    r"(?:(?:patient|subject|participant)(?: ?(?:name|id))?|name|nom|nombre|naam|nome|namn|navn|nimi)"
    r" ?(?::(?P<name>.*))?"
)
_MAX_LABELLED_CELLS = 2  # a label with no colon, and its value; with more cells the row may be a header
_PERSON_WORD = "subject|subj|sub|patient|participant|person|proband|user|adult|adolescent|child|hupa|cg ?macros"
_SHORT_PERSON_WORD = r"(?:id|pt|pat) ?|p(?=\d\d)"
# A year, a year with its month, or a day with its month and year; but not a number before such a day.
_DATE = r"20[0-4]\d(?:[01]\d)?\b|\d\d? \d\d? (?:20)?\d\d\b(?! 20\d\d)"
_NUMBERED_PERSON = re.compile(
    rf"\b(?:(?:{_PERSON_WORD}) ?|{_SHORT_PERSON_WORD})(?!{_DATE})0*(?P<number>\d{{1,6}})(?!\d)"
    r"|\b(?:subject|patient|participant) (?P<letter>[a-r])\b"  # not the s of "patient's"
)
_COPY_MARK = re.compile(r"\(\d+\)")  # a browser adds it to a second download


def several_people(where: str) -> BadInput:
    return BadInput("several_people", f"{where} Send each person's records to their own patient; nothing was stored.")


def name_in_title(row: Sequence[Any]) -> str | None:
    """The name in a line such as "Name:A. Person" or "Patient Name,A. Person". It is empty if the name was masked."""
    label = _NAME_LABEL.fullmatch(fold(row[0]))
    if label is None:
        return None
    filled = [each for each in row if not is_blank(each)]
    if label["name"] or len(filled) == 1:
        return label["name"] or ""
    if len(filled) == _MAX_LABELLED_CELLS and ":" not in fold(filled[1]):
        return fold(filled[1])
    return None if label["name"] is None else ""


class People:
    """Each sort of identifier, such as an id column or one vendor's title, must have one value throughout."""

    def __init__(self) -> None:
        self.times_identified = 0
        self._identifiers: dict[str, str] = {}
        self._name_words: set[str] = set()

    def check(self, sort: str, identifier: object, where: str) -> None:
        """`where` is the place as an error names it, such as "Row 7"."""
        if is_blank(identifier):
            return
        self.times_identified += 1
        if isinstance(identifier, dict):  # as in "patient": {"id": 7, "weight": 80}
            identifier = identifier.get("id", identifier.get("name"))
            if identifier is None:
                return
        folded = fold(identifier).removesuffix(".0")  # a column of numbers with a gap is often saved as fractions
        if self._identifiers.setdefault(sort, folded) != folded:
            raise several_people(f"{where} is of another person than the records before it.")

    def check_name(self, sort: str, name: object, where: str) -> None:
        self.check(sort, name, where)
        self.check_spelling(name, where)

    def check_spelling(self, name: object, where: str) -> None:
        """Two vendors may spell one name differently, but then the spellings share a word."""
        name_words = {word for word in words(name).split() if len(word) > 1 and word.isalpha()}
        if name_words and self._name_words and name_words.isdisjoint(self._name_words):
            raise several_people(f"{where} names another person than the records before it.")
        self._name_words |= name_words

    def check_path(self, path: str) -> None:
        """Studies number their people in the names of folders, files and sheets."""
        if numbered := _NUMBERED_PERSON.search(words(_COPY_MARK.sub("", path))):
            self.check("path", numbered["number"] or numbered["letter"], "A numbered folder, file, sheet or list")

"""Apple Health's export.xml, read as a stream."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import IO
from xml.parsers import expat

from app.errors import BadInput, TooLarge
from app.ingest.opening import text
from app.ingest.opening.containers import UnknownFormat
from app.ingest.opening.documents import MAX_DEPTH
from app.ingest.parsing.values import is_positive, number, unit_in
from app.ingest.settling.draft import MAX_ENTRIES, Draft

_PREFIX = "HKQuantityTypeIdentifier"
_NUTRIENTS = {
    "DietaryCarbohydrates": "carbs_g",
    "DietaryProtein": "protein_g",
    "DietaryFatTotal": "fat_g",
    "DietaryFiber": "fiber_g",
    "DietaryEnergyConsumed": "calories",
}
_PER_UNIT = {"g": 1.0, "mg": 0.001, "oz": 28.3495, "kcal": 1.0, "Cal": 1.0, "kJ": 1 / 4.184}
_WANTED = {f"{_PREFIX}{name}" for name in ("BloodGlucose", "InsulinDelivery", *_NUTRIENTS)}
_BASAL = "1"
# Real exports hold control characters, and iOS 16 repeats an attribute in this element. XML allows neither.
_FORBIDDEN = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_BROKEN = re.compile(r"<WorkoutStatistics [^<>]*/>")


def read(file: IO[bytes], draft: Draft) -> str:
    reader = _Reader(draft)
    try:
        for piece in _pieces(file):
            reader.parser.Parse(piece, False)
        reader.parser.Parse("", True)
    except expat.ExpatError as error:
        cause = f"{expat.ErrorString(error.code)}, {error.lineno} lines into HealthData"
        raise BadInput("malformed_file", f"The XML is cut off or damaged ({cause}). Nothing was stored.") from None
    for (when, _, name), (row, amounts) in reader.meals.items():
        if "carbs_g" in amounts:
            draft.meal(row, when, {key: max(values) for key, values in amounts.items()}, name)
    return "apple_health"


def _pieces(file: IO[bytes]) -> Iterator[str]:
    """The document without its DTD, which is malformed in some exports and is where entities would be defined."""
    file.seek(0)
    head = file.read(200)
    declared = re.search(rb"encoding=.(iso-8859-1|windows-1252)", head, re.IGNORECASE)
    source = text.decoded(file, text.marked_encoding(head) or ("cp1252" if declared else "utf-8"))
    rest = source.read(text.CHUNK)
    start = rest.find("<HealthData")
    if "<!ENTITY" in rest[: start if start >= 0 else None]:
        raise BadInput("malformed_file", "The XML defines entities, which no Apple Health export does.")
    if start < 0:
        root = re.search(r"<([A-Za-z][\w:.-]{0,40})", rest)
        raise UnknownFormat(f"XML with the root element {root[1]!r}" if root else "text that is no table")
    rest = rest[start:]
    while rest:
        more = source.read(text.CHUNK)
        end = rest.rfind("<") if more else len(rest)
        if len(rest) - end > text.CHUNK or end < 0:
            raise TooLarge("record_too_large", "One XML element is over 1 MB, which no export has.")
        yield _BROKEN.sub("", _FORBIDDEN.sub(" ", rest[:end]))
        rest = rest[end:] + more


class _Reader:
    def __init__(self, draft: Draft) -> None:
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        # A food is a record for each nutrient. A Correlation's records may stand again at the top level.
        self.meals: dict[tuple[str, str, str | None], tuple[int, dict[str, list[float]]]] = {}
        self._draft, self._depth, self._count = draft, 0, 0
        self._record: dict[str, str] | None = None
        self._metadata: dict[str, str] = {}

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise BadInput("nested_too_deeply", f"The XML is nested over {MAX_DEPTH} levels deep, which no export is.")
        if name == "Record":
            self._count += 1
            self._record, self._metadata = attributes if attributes.get("type") in _WANTED else None, {}
        elif name == "MetadataEntry" and self._record and len(self._metadata) < 100:
            self._metadata[attributes.get("key", "")] = attributes.get("value", "")

    def _end(self, name: str) -> None:
        self._depth -= 1
        if name == "Record" and self._record:
            self._add(self._record, self._metadata)
            self._record = None

    def _add(self, record: dict[str, str], metadata: dict[str, str]) -> None:
        kind, when, value = record["type"].removeprefix(_PREFIX), record.get("startDate", ""), record.get("value")
        if kind == "BloodGlucose":
            # Typed in, or tied to a meal as a meter's values are: a finger stick.
            if metadata.get("HKWasUserEntered") != "1" and "HKBloodGlucoseMealTime" not in metadata:
                self._draft.reading(self._count, when, value, unit_in(record.get("unit")))
        elif kind == "InsulinDelivery":
            is_basal = metadata.get("HKInsulinDeliveryReason") == _BASAL
            if is_positive(value) and not (is_basal and record.get("endDate", when) != when):  # a pump's rate
                self._draft.dose(self._count, when, value, "basal" if is_basal else "bolus")
        elif len(self.meals) >= MAX_ENTRIES:
            raise TooLarge("too_many_records", f"One upload holds at most {MAX_ENTRIES:,} meals.")
        else:
            try:
                amount = number(value) * _PER_UNIT[record.get("unit", "g")]
            except (ValueError, KeyError):
                self._draft.meals.rejected.add(
                    self._count, f"{_NUTRIENTS[kind]}: the amount or its unit cannot be read"
                )
                return
            food = (when, record.get("sourceName", ""), metadata.get("HKFoodType"))
            _, totals = self.meals.setdefault(food, (self._count, defaultdict(lambda: [0.0, 0.0])))
            totals[_NUTRIENTS[kind]][self._depth > 1] += amount  # at the top level, and inside a Correlation

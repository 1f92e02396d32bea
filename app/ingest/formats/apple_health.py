"""Apple Health's export.xml, read as a stream.

    <HealthData>
     <Record type="HKQuantityTypeIdentifierBloodGlucose" startDate="2025-03-14 10:00:00 +0200" unit="mg/dL" value="108">
      <MetadataEntry key="HKWasUserEntered" value="1"/>
     </Record>

It is the only XML format, and is recognised by the HealthData element. A row's number is its place among the Record
elements. A food is a record for each nutrient, and those with the same time, app and name are put together as a meal.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, NamedTuple
from xml.parsers import expat

from app.errors import BadInput, TooLarge
from app.ingest.opening import text
from app.ingest.opening.containers import UnknownFormat
from app.ingest.opening.json_shape import MAX_DEPTH
from app.ingest.parsing.values import has_amount, number, unit_in
from app.ingest.settling.draft import MAX_ENTRIES, Draft

_GLUCOSE = "HKQuantityTypeIdentifierBloodGlucose"
_INSULIN = "HKQuantityTypeIdentifierInsulinDelivery"
_NUTRIENT_BY_TYPE = {
    "HKQuantityTypeIdentifierDietaryCarbohydrates": "carbs_g",
    "HKQuantityTypeIdentifierDietaryProtein": "protein_g",
    "HKQuantityTypeIdentifierDietaryFatTotal": "fat_g",
    "HKQuantityTypeIdentifierDietaryFiber": "fiber_g",
    "HKQuantityTypeIdentifierDietaryEnergyConsumed": "calories",
}
_WANTED_TYPES = {_GLUCOSE, _INSULIN, *_NUTRIENT_BY_TYPE}
_GRAMS_OR_KCAL_PER_UNIT = {"g": 1.0, "mg": 0.001, "oz": 28.3495, "kcal": 1.0, "Cal": 1.0, "kJ": 1 / 4.184}
_BASAL_REASON = "1"
_MAX_METADATA_ENTRIES = 100

_LATIN_DECLARATION = re.compile(rb"encoding=.(iso-8859-1|windows-1252)", re.IGNORECASE)
_FIRST_ELEMENT = re.compile(r"<(?P<name>[A-Za-z][\w:.-]{0,40})")
# Real exports hold control characters, and iOS 16 repeats an attribute in this element. XML allows neither.
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_BROKEN_ELEMENT = re.compile(r"<WorkoutStatistics [^<>]*/>")

Attributes = dict[str, str]


class _FoodKey(NamedTuple):
    time: str
    app: str
    name: str | None


@dataclass(slots=True)
class _Food:
    """The sums of a food's nutrients. A Correlation's records may stand again at the top level, so each has its own."""

    row_number: int
    at_top_level: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    in_correlation: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))

    def amounts(self) -> dict[str, float]:
        nutrients = [*self.at_top_level, *self.in_correlation]
        return {nutrient: max(self.at_top_level[nutrient], self.in_correlation[nutrient]) for nutrient in nutrients}


def read(file: IO[bytes], draft: Draft) -> str:
    """Raises UnknownFormat for any other XML."""
    collector = _Collector(draft)
    parser = expat.ParserCreate()
    parser.StartElementHandler = collector.start_element
    parser.EndElementHandler = collector.end_element
    try:
        for piece in _repaired_pieces(file):
            parser.Parse(piece, False)
        parser.Parse("", True)
    except expat.ExpatError as error:
        cause = f"{expat.ErrorString(error.code)}, {error.lineno} lines into HealthData"
        raise BadInput("malformed_file", f"The XML is cut off or damaged ({cause}). Nothing was stored.") from None
    collector.add_meals()
    return "apple_health"


def _repaired_pieces(file: IO[bytes]) -> Iterator[str]:
    """The document as well-formed XML, in pieces that end between tags so that a repair sees each tag whole."""
    source = text.decoded(file, _encoding(file))
    pending = _without_prolog(source.read(text.CHUNK_SIZE))
    while pending:
        following = source.read(text.CHUNK_SIZE)
        end = pending.rfind("<") if following else len(pending)
        if end < 0 or len(pending) - end > text.CHUNK_SIZE:
            raise TooLarge("record_too_large", "One XML element is over 1 MB, which no export has.")
        piece = _CONTROL_CHARACTER.sub(" ", pending[:end])
        yield _BROKEN_ELEMENT.sub("", piece)
        pending = pending[end:] + following


def _encoding(file: IO[bytes]) -> str:
    file.seek(0)
    head = file.read(text.HEAD_BYTES)
    if marked := text.marked_encoding(head):
        return marked
    return "cp1252" if _LATIN_DECLARATION.search(head) else "utf-8"


def _without_prolog(opening: str) -> str:
    """Drop the DTD, which is malformed in some exports and is where entities would be defined."""
    prolog, root, rest = opening.partition("<HealthData")
    if "<!ENTITY" in prolog:
        raise BadInput("malformed_file", "The XML defines entities, which no Apple Health export does.")
    if root:
        return root + rest
    if element := _FIRST_ELEMENT.search(opening):
        raise UnknownFormat(f"XML with the root element {element['name']!r}")
    raise UnknownFormat("text that is no table")


class _Collector:
    """Takes the parser's events. A record is read at its end, when its metadata has been seen."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._foods: dict[_FoodKey, _Food] = {}
        self._depth = 0  # elements that are open
        self._row_number = 0
        self._record: Attributes | None = None  # the open record, if it is of a wanted type
        self._metadata: Attributes = {}

    def start_element(self, name: str, attributes: Attributes) -> None:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise BadInput("nested_too_deeply", f"The XML is nested over {MAX_DEPTH} levels deep, which no export is.")
        if name == "Record":
            self._row_number += 1
            self._record = attributes if attributes.get("type") in _WANTED_TYPES else None
            self._metadata = {}
        elif name == "MetadataEntry" and self._record and len(self._metadata) < _MAX_METADATA_ENTRIES:
            self._metadata[attributes.get("key", "")] = attributes.get("value", "")

    def end_element(self, name: str) -> None:
        self._depth -= 1
        record = self._record
        if name != "Record" or record is None:
            return
        time = record.get("startDate", "")
        if record["type"] == _GLUCOSE:
            self._add_reading(record, time)
        elif record["type"] == _INSULIN:
            self._add_dose(record, time)
        else:
            self._add_nutrient(record, time)
        self._record = None

    def add_meals(self) -> None:
        """Call at the end, since a food's records may be anywhere in the file."""
        for key, food in self._foods.items():
            amounts = food.amounts()
            if "carbs_g" in amounts:
                self._draft.add_meal(food.row_number, key.time, amounts, key.name)

    def _add_reading(self, record: Attributes, time: str) -> None:
        # A finger stick is typed in, or tied to a meal as a meter's values are.
        is_finger_stick = self._metadata.get("HKWasUserEntered") == "1" or "HKBloodGlucoseMealTime" in self._metadata
        if not is_finger_stick:
            self._draft.add_reading(self._row_number, time, record.get("value"), unit_in(record.get("unit")))

    def _add_dose(self, record: Attributes, time: str) -> None:
        units = record.get("value")
        is_basal = self._metadata.get("HKInsulinDeliveryReason") == _BASAL_REASON
        is_pump_rate = is_basal and record.get("endDate", time) != time
        if has_amount(units) and not is_pump_rate:
            self._draft.add_dose(self._row_number, time, units, "basal" if is_basal else "bolus")

    def _add_nutrient(self, record: Attributes, time: str) -> None:
        if len(self._foods) >= MAX_ENTRIES:
            raise TooLarge("too_many_records", f"One upload holds at most {MAX_ENTRIES:,} meals.")
        nutrient = _NUTRIENT_BY_TYPE[record["type"]]
        try:
            amount = number(record.get("value")) * _GRAMS_OR_KCAL_PER_UNIT[record.get("unit", "g")]
        except (ValueError, KeyError):
            self._draft.meals.rejected.add(self._row_number, f"{nutrient}: the amount or its unit cannot be read")
            return
        key = _FoodKey(time, record.get("sourceName", ""), self._metadata.get("HKFoodType"))
        if key not in self._foods:
            self._foods[key] = _Food(self._row_number)
        food = self._foods[key]
        is_top_level = self._depth <= 1  # only HealthData is open
        sums = food.at_top_level if is_top_level else food.in_correlation
        sums[nutrient] += amount

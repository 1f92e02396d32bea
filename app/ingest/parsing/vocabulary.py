"""What a column's name means, in any language. All formats share this vocabulary.

A name is first reduced to its `words`, so that case, accents, hyphens, underscores and brackets make no difference:
"Insulin-Typ" and "insulinTyp" are both "insulin typ". The first rule that matches then gives its meaning. The events of
a table with a row for each event, such as "Kohlenhydrate" or "Bolus", are read by the same rules.
"""

import re
from enum import Enum, auto
from functools import lru_cache

from app.ingest.parsing.values import LONG_ACTING_BRANDS, fold


class Meaning(Enum):
    UNKNOWN = auto()

    PERSON = auto()  # a name or an id that tells one person from another
    PERSONAL_DETAIL = auto()

    TIME = auto()  # a time of day, with or without its date
    DATE = auto()
    HALF_DAY = auto()  # AM or PM
    TIME_ZONE = auto()

    EVENT = auto()  # what a row is
    SOURCE = auto()
    INSULIN_TYPE = auto()
    UNIT = auto()
    VALUE = auto()  # of whatever the row's event or unit says
    CALCULATED = auto()  # a setting, a target, a trend or a total: about glucose, carbs or insulin, but no record

    SENSOR_GLUCOSE = auto()
    SCAN_GLUCOSE = auto()
    GLUCOSE = auto()
    BLOOD_GLUCOSE = auto()  # a meter's, unless it is all that a table has and comes as often as a sensor's
    FINGER_STICK = auto()

    FOOD = auto()  # a meal's name
    CARBS = auto()
    NET_CARBS = auto()
    CARB_PORTIONS = auto()
    PROTEIN = auto()
    FAT = auto()
    FIBER = auto()
    CALORIES = auto()

    BOLUS = auto()
    BOLUS_PART = auto()  # the share for the meal or the correction, or the one given at once or over time
    INSULIN = auto()  # a dose whose kind the name leaves open
    INJECTIONS = auto()  # as text, such as "insulin aspart, 6 IU"
    LONG_ACTING = auto()
    BASAL_RATE = auto()
    OTHER_INSULIN = auto()


_MAX_NAME_CHARACTERS = 200
_SENTENCE_CHARACTERS = 60  # a cell this long is no name of an amount
_CAMEL_CASE_JOINT = re.compile(r"(?<=[a-z])(?=[A-Z][A-Za-z])|(?<=[A-Z])(?=[A-Z][a-z]{2})|(?<=[A-Z]{3})(?=Dt)")
_WORD = re.compile(r"[^\W_]+|%")

# All patterns are matched against a name's words.
_GLUCOSE_UNIT = r"\bmg ?dl\b|\bmmol ?l\b|ммоль|мг дл"
_GLUCOSE = r"glu[ckz]o|glykos|глюкоз|γλυκοζ|血糖|葡萄糖|グルコース|혈당|\b(gl|glc|glu|gluc)\b"
_BLOOD_GLUCOSE = (
    r"blood ?(gluc|sugar)|blutzucker|blutgluk|blods[uo][ck]k|bloed ?(gluc|suiker)|verensokeri|gl[yiu][ck]a?emi"
    r"|\b(bgl?|bz|cbg)\b"
)
_ANY_GLUCOSE = f"{_GLUCOSE}|{_BLOOD_GLUCOSE}|{_GLUCOSE_UNIT}"
_CARBS = (
    r"(?<!bi)carb(?!on)|kohlenh|glucid|koolhydr|hidratos|k[uo]lhydr|karbo(hydr|nhidr)|weglowod|sacharid|hiilihyd"
    r"|szenhidr|углевод|碳水|炭水化物|탄수화물|\b(cho|kh|ch gr?)\b"
)
_INSULIN = r"bolus|\bbolo\b|insulin|inzulin|insuliini|инсулин|болюс|胰岛素|インスリン"
_RAPID = r"bolus\w*|bolo|болюс|rapid\w*|fast|short|schnell\w*|kurz\w*|snel\w*|mealtime|humalog|novorapid|novolog|fiasp"
# The words that may stand in the name of a dose. Any other, as in "fasting insulin", may make it something else.
_DOSE_WORD = (
    rf"{_RAPID}|\w*insulin\w*|inzulin\w*|insuliini|инсулин|胰岛素|インスリン|total|delivered|given|taken|injected"
    r"|injections?|volume|doses?|dosis|amount|value|size|units?|unites|unidades|einheiten|eenheden|enheter|enheder"
    r"|u|iu|ui|e|ie|j|ед|in|of|de|d|a|acting|action|accion|csii|pump|pen|novolin|r|normal|standard|manual"
    r"|abgegeben\w*|administr\w*|delivr\w*|toegediend\w*|erogat\w*|tillfor\w*|podan\w*"
)
_OTHER_THAN_DOSE_WORD = rf"\b(?!(?:{_DOSE_WORD})\b)\w"
_TIME = (
    r"time ?stamp|(date|unix|event|local|device|system|display)time|\btimes?\b|zeitstempel|\b(uhr|orts)?zeit(punkt)?\b"
    r"|tijd(stip|stempel)?\b|^tid(spunkt|punkt|sstempel|sstampel)?\b|\bheure\b|horodatage|\bhora(rio)?\b|\bora(rio)?\b"
    r"|de tiempo|marca temporal|\bczas|godzina|^cas\b|\b(kellon)?aika|^saat\b|klokke|время|时间|時間|時刻|日時|시간"
    r"|dt ?tm\b|\b(dtm|tm|ts)$|^(dt|when|lbdtc)$|^epoch|^yyyy mm dd ?t? ?hh"
    r"|^(created|recorded|measured|occurred|observed|logged) ?at$"
)
_PERSON = (
    r"person|patient(en)?|pa[cz]iente|subj(ect)?|usubj|participante?|proband|teilnehmer|volunteer|individual|user|pt"
    r"|deident"
)
_NOT_A_MOMENT = (
    r"zone|offset|duration|transmitter|range|since|elapsed|absorption|action|^end|from enrol|upload|updated|previous"
    r"|^(new|neue) |(real|meal|bed) time \w"
)
_CALCULATED = (
    r"\bratio|verhaltnis|sensitiv|target|\bziel|on ?board|\b(iob|cob|isig|id|max|sd|cv)\b|active insulin|unabsorbed"
    r"|(?<!\d )\bmin\b"  # a minimum, unlike the one in "5 min"
    r"|estimate\b|selected|request|recommend|predict|forecast|trend|delta|of change|(?<!user )\bchange|anderung"
    r"|threshold|alert|alarm|average|\bmean\b|median|daily|tages|percent|%|\b(status|state|number|serial|device|mode)$"
    r"|\b(source|type|method|reason|exception|event|options)$|duration|dauer|missing|preset|prime|reservoir|a1c"
    r"|\bketon|correction factor|per serving|^used in|\bindex|\bload\b|absorption|\bresponse|\bscore"
)


def _all(*patterns: str, unless: str | None = None) -> re.Pattern[str]:
    """A pattern for names that match each of `patterns`, and do not match `unless`."""
    required = "".join(f"(?=.*?(?:{pattern}))" for pattern in patterns)
    return re.compile(required if unless is None else f"(?!.*?(?:{unless})){required}")


_RULES_FOR_ANY_LENGTH = (
    (
        Meaning.PERSON,
        _all(
            rf"^({_PERSON}) ?(id|uu?id|identifier|key|name|initials|number|nummer|num|no|nr|code)?$"
            rf"|^id (de |del |du )?({_PERSON})$|^(pid|p num|mrn|study id|pat id|member id|full name|e ?mail)$"
        ),
    ),
    (Meaning.PERSONAL_DETAIL, _all(r"birth(?! control)|geburt|naissance|nacimiento|^dob$|^(first|last) ?name")),
    (
        Meaning.TIME_ZONE,
        _all(
            r"^(time ?zone|tz|zeitzone|tijdzone|tidszone?|fuseau horaire|zona horaria|fuso (orario|horario))\b"
            r"|^(utc|gmt|timezone) ?offset"
        ),
    ),
    (Meaning.HALF_DAY, _all("^am ?pm$")),
    (Meaning.TIME, _all(r"^time of (?!day)|^time ?stamp")),
    (Meaning.TIME, _all(_TIME, unless=_NOT_A_MOMENT)),
    (
        Meaning.DATE,
        _all(
            r"^(date|day|datum|dato|fecha|dia|tag|dag|jour|giorno|tarih|paiva\w*|дата|日期|日付|날짜)\b|\bdate$"
            r"|^data( (dd|gg|rrrr|aaaa)\b|$)",
            unless=_NOT_A_MOMENT,
        ),
    ),
)
_RULES_FOR_SHORT_NAMES = (
    (
        Meaning.EVENT,
        _all(
            r"^((event|record|reading|entry|measurement|data|glucose|value) ?)?(type|kind|class)$|^(event|record)$"
            r"|^(metric|parameter|variable|analyte)$"
            r"|^(ereignis(art|typ)?|typ|tipo|evenement|evento|gebeurtenis|handelse|haendelse|udalost|zdarzenie)$"
            r"|^(aufzeichnungstyp|gegevenstype|type d (enregistrement|evenement)|tipo d[ei] (regist\w+|evento))$"
        ),
    ),
    (Meaning.SOURCE, _all(r"^((event|record|reading|entry|measurement|insulin|glucose) ?)?source$")),
    (
        Meaning.INSULIN_TYPE,
        _all(rf"({_INSULIN})\w? ?(typ|soort|kind|name$)|^(type?|tipo|soort|rodzaj) .*({_INSULIN})"),
    ),
    (Meaning.UNIT, _all(r"^(glucose ?|bg )?(units?|einheit|unite|unidade?|unita|eenheid|enhe[td]|jednost?ka|uom)$")),
    (Meaning.CARBS, _all(_CARBS, r"estimate\b", r"\b(g|grams?)$")),  # all counts of carbs are estimates
    (Meaning.CALCULATED, _all(_CALCULATED)),
    (Meaning.CALCULATED, _all(_CARBS, r"kcal|\bkj\b|[ck]alori")),
    (Meaning.UNKNOWN, _all(_GLUCOSE, r"urin|\b(g|grams?)$", unless=_CARBS)),  # in urine, or as a sugar in food
    (Meaning.CARBS, _all(_CARBS, r"\b(g|gram\w*)$", unless=r"^net |\b(u|e|per)\b")),
    (Meaning.OTHER_INSULIN, _all(_INSULIN, r"non ?numeri|nicht numeri|\bi v\b|intraven|^non insulin")),
    (Meaning.BASAL_RATE, _all("basal", r"rate|\b(h|hr|hour|csii|pump)\b|temp|debit|tasa")),
    (
        Meaning.LONG_ACTING,
        _all(rf"(long|slow) ?(acting|insulin)|langwirk|depotinsulin|basal ?(insulin|inje)|{LONG_ACTING_BRANDS}"),
    ),
    (Meaning.LONG_ACTING, _all(r"^insulin\w? (basale?|lent[ae])\b")),
    (Meaning.BASAL_RATE, _all("basal")),
    (Meaning.INJECTIONS, _all(_INSULIN, r"\bs c\b|subcutan")),
    (
        Meaning.BOLUS_PART,
        _all(
            rf"{_INSULIN}|deliver|volume|abgabe",
            r"\b(meal|food|carbs?|user change|immediate|initial|extended|bolex)\b|[ck]orre[ck]t|mahlzeit|verzog|anfang",
        ),
    ),
    (Meaning.BOLUS, _all(_INSULIN, rf"\b({_RAPID})\b|bolus", unless=_OTHER_THAN_DOSE_WORD)),
    (Meaning.INSULIN, _all(_INSULIN, unless=_OTHER_THAN_DOSE_WORD)),
    (Meaning.OTHER_INSULIN, _all(_INSULIN)),
    (Meaning.CARB_PORTIONS, _all(_CARBS, r"serving|exchange|por[tcz]i|raciones|broteinh|\b(be|ke|khe|ww|units?)\b")),
    (Meaning.NET_CARBS, _all(_CARBS, r"^net ")),
    (Meaning.CARBS, _all(_CARBS)),
    (
        Meaning.FINGER_STICK,
        _all(r"[ck]alibr(?!ated)|^cal$|etalonn|finger|\b(gluco)?meter\b|\b(smbg|mbg)\b|strip|streifen|[ck]apill?a"),
    ),
    (Meaning.FINGER_STICK, _all(rf"{_ANY_GLUCOSE}|reading", r"manu[ae]l|input|eingabe|fasting|venous|\blab\b")),
    (Meaning.SCAN_GLUCOSE, _all(_ANY_GLUCOSE, r"scan|numerisation|escane")),
    (Meaning.SENSOR_GLUCOSE, _all(r"\b(cgms?|cgmval(ue)?|sgv|egv|sg)\b")),
    (Meaning.SENSOR_GLUCOSE, _all(_ANY_GLUCOSE, r"sensor|capteur|histor|storic|verlauf|interstit|\b(mcg|sgc)\b")),
    (Meaning.SENSOR_GLUCOSE, _all(r"^sensor ?(reading|value|wert)")),
    (Meaning.FINGER_STICK, _all(r"\bbgm\b")),
    (Meaning.BLOOD_GLUCOSE, _all(_BLOOD_GLUCOSE)),
    (Meaning.GLUCOSE, _all(_GLUCOSE, unless=r"\brate\b")),
    (Meaning.PROTEIN, _all(r"prote|^eiwei|^eiwit|^bialk")),
    (Meaning.FAT, _all(r"^(total )?(fat|fett|fedt|lipides|grasas?|grassi|vet|tluszcz\w*)\b")),
    (Meaning.FIBER, _all(r"fib(er|re|ra)|ballast|vezel")),
    (Meaning.CALORIES, _all(r"[ck]alori|kcal", unless=r"burn|activ|\bkj\b")),
    (Meaning.FOOD, _all(r"^(food|meal|dish)( name| descriptions?)?$|^(description|mahlzeit|repas|comida|posiłek)$")),
    (
        Meaning.VALUE,
        _all(
            r"^(value|reading|level|measurement|result|amount|(mess)?wert|valeur|valore?|waarde|varde|nivel|lborres)s?\b"
            r"|^(mg ?dl|mmol ?l)$"
        ),
    ),
)


def words(cell: object) -> str:
    """A name as lower-case words with single spaces between them."""
    return _words(cell[:_MAX_NAME_CHARACTERS]) if isinstance(cell, str) else fold(cell)


@lru_cache(maxsize=8192)
def _words(text: str) -> str:
    return " ".join(_WORD.findall(fold(_CAMEL_CASE_JOINT.sub(" ", text))))


def meaning_of(cell: object) -> Meaning:
    return _meaning_of_words(words(cell))


@lru_cache(maxsize=8192)
def _meaning_of_words(name: str) -> Meaning:
    if not any(map(str.isalpha, name)):
        return Meaning.UNKNOWN
    is_short = len(name) < _SENTENCE_CHARACTERS
    rules = _RULES_FOR_ANY_LENGTH + _RULES_FOR_SHORT_NAMES if is_short else _RULES_FOR_ANY_LENGTH
    return next((meaning for meaning, rule in rules if rule.match(name)), Meaning.UNKNOWN)

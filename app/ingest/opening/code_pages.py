"""Guess the code page of text that is not Unicode."""

import re

_MAX_SAMPLE_BYTES = 20_000
_MAX_DAMAGED_SHARE = 0.2
_MAX_ACCENTS_IN_A_ROW = 2
_MAC_ROMAN_ACCENT = re.compile(rb"[a-z][\x87-\x90\x9a\x9f][a-z]")  # in cp1252 these are rare inside a word
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "cp949", "gb18030", "big5"]
_SIGNS = set("\xa0µ°®©™€–—‘’‚“”„…«»·×")  # which any language may have

# The letters beyond ASCII of the languages that each code page serves.
_WESTERN = (
    "àâæçéèêëîïôœùûüÿäöß",  # French and German, which Swiss files mix
    "áéíóúüñ¿¡ºª",
    "áàâãçéêíóôõúºª",
    "àèéìíòóù",
    "åäöæøéü",
)
_ALPHABETS = {
    "cp1252": _WESTERN,
    "cp1250": ("ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "áéíóöőúüű", "čćđšž", "ăâîşţ"),
    "cp1254": ("çğıİöşüâîû",),
    "cp1257": ("ąčęėįšųūž", "āčēģīķļņšūž", "äõöüšž"),
}


def is_damaged_utf_8(chunk: bytes) -> bool:
    """Whether nearly all that is beyond ASCII is UTF-8, which text in a code page never is."""
    letters = [letter for letter in chunk.decode(errors="replace") if not letter.isascii()]
    return letters.count("\N{REPLACEMENT CHARACTER}") < _MAX_DAMAGED_SHARE * len(letters)


def guess(chunk: bytes) -> str:
    """Accents stand singly among plain letters. Only other scripts give a detector enough to go on."""
    sample = b"\n".join(line for line in chunk.splitlines() if not line.isascii())[:_MAX_SAMPLE_BYTES]
    run_lengths = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    in_long_runs = sum(length for length in run_lengths if length > _MAX_ACCENTS_IN_A_ROW)
    if in_long_runs <= sum(run_lengths) / 2:
        return _guess_latin(sample)
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_OTHER_SCRIPTS).best()
    return best.encoding if best else "cp1252"


def _guess_latin(sample: bytes) -> str:
    """The first code page in which all the letters are of one language."""
    may_be_mac = _MAC_ROMAN_ACCENT.search(sample) is not None
    if may_be_mac and _is_one_language(sample, "mac_roman", _WESTERN):
        return "mac_roman"
    for code_page, alphabets in _ALPHABETS.items():
        if _is_one_language(sample, code_page, alphabets):
            return code_page
    return "mac_roman" if may_be_mac else "cp1252"


def _is_one_language(sample: bytes, code_page: str, alphabets: tuple[str, ...]) -> bool:
    letters = {letter for letter in sample.decode(code_page, errors="replace") if not letter.isascii()} - _SIGNS
    return any(letters <= set(alphabet + alphabet.upper()) for alphabet in alphabets)

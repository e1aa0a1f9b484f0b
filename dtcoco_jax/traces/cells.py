"""What a single cell of a table looks like: a number, a time, a missing value or a name."""

import re

MISSING = frozenset({"", "-", "–", "—", "?", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"})

UNIT = (
    r"%|[$€£]|°[CF]|dBm?|[nuµμm]?s(?:ec)?|min|h|(?:[mkKMG]i?)?(?:Wh?|V|J|Hz|[bB](?:it|ps)?)(?:/s)?"
)
_NUMBER = re.compile(
    rf"[-+−]?[$€£]?[-−]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?(\s?(?:{UNIT}))?|(?i:[-+]?inf(inity)?)"
)
_FAILED_FORMULA = re.compile(r"#[A-Z/0]+[!?]$|#{3,}$")
COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = re.compile(
    r"\d:\d\d|\d{8}T\d{4}|^\d{4}-\d\d$|(?<![\d.])\d{1,4}([-/]|\. ?)\d\d?\1\d{1,4}(?![\d]|\.\d)"
    rf"|\d年|\b{_MONTH}[- /]\d|\d[- /]?{_MONTH}[- /]?\d",
    re.IGNORECASE,
)
_LONGEST_TIME = 100
_ZONE_IN_BRACKETS = re.compile(r"\s*\(([A-Z]{1,4}T|UTC)(/[A-Z]{1,4}T)?\)")
_SPAN = re.compile(r"(.*\d\d.*?)\s+(?:-|–|to)\s+(.*\d\d.*)")
_AS_IN_A_FILE_NAME = re.compile(
    r"^(\d{1,4}[-./]\d\d?[-./]\d{1,4})[_T ](\d\d)([-._])([0-5]\d)(?:\3([0-5]\d))?(?![\d:])"
)
_TIME_WORDS = frozenset(
    ["am", "pm", "a", "p", "m", "t", "z", "utc", "gmt", "at", "st", "nd", "rd", "th", "of"]
)
_CALENDAR_WORD = re.compile(rf"{_MONTH}|(mon|tue|wed|thu|fri|sat|sun)[a-z]*|[a-z]{{1,3}}t")
_CLOCK_NAME = re.compile(
    r"(unnamed: \d+|#|\.\.\.1|id|idx|index|level 0|i|k|n|nr|no|t|ts)\.?"
    r"|((time|icmp|packet) ?)?(row|line|slot|step|tick|sample|period|interval|seq|sequence)"
    r" ?(id|index|no\.?|number)?"
    r"|((unix|epoch|start|arrival|elapsed) ?)?(t|ts|time|time ?stamp|date|date ?time|epoch|unix)"
    r"( ?(ns|us|ms|s|sec|seconds|min|minutes|h|hours|days|utc))?"
    r"|(second|minute|hour|day|week|month|year)s?|"
)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) and not is_time(cell)


def is_time(cell: str) -> bool:
    """Whether the cell is a date or a time of day, and not a title that mentions one."""
    return bool(_TIME.search(cell)) and all(
        word in _TIME_WORDS or _CALENDAR_WORD.fullmatch(word)
        for word in re.findall("[a-z]+", plain_time(cell).lower())
    )


def plain_time(cell: str) -> str:
    """A span as its start, `09.30.00` after a date as `09:30:00`, and `(CET)` as `CET`.

    A pair of zones such as `(CET/CEST)` only says that the time is local, and is dropped.
    """
    if len(cell) > _LONGEST_TIME:
        return cell
    if (span := _SPAN.fullmatch(cell)) and all(map(_TIME.search, span.groups())):
        start, end = span.groups()
        if ":" in start or ":" not in end:  # and not a date, a dash and its time of day
            cell = start
    if match := _AS_IN_A_FILE_NAME.match(cell):
        day, hours, _, minutes, seconds = match.groups("00")
        cell = f"{day} {hours}:{minutes}:{seconds}{cell[match.end() :]}"
    return _ZONE_IN_BRACKETS.sub(lambda zone: "" if zone[2] else f" {zone[1]}", cell)


def is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) or is_time(cell)


def is_word(cell: str) -> bool:
    return cell.lower() not in MISSING and not is_value(cell) and not _FAILED_FORMULA.match(cell)


def plain_name(name: str) -> str:
    """`Time_(ms)` as `time ms`."""
    return " ".join(re.sub(r"[_()\[\]/-]", " ", name.lower()).split())


def is_clock_name(name: str) -> bool:
    """Whether a header is one that tools and people give to an index or a time."""
    return bool(_CLOCK_NAME.fullmatch(plain_name(name)))

"""What the text of a cell looks like."""

import re
import unicodedata

DATE = r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}|\d{1,2}\.? [^\W\d]{3,9}\.?,? \d{4}|[^\W\d]{3,9}\.? \d{1,2},? \d{4}"
CLOCK = r"(\d+):(\d\d)(?::(\d\d))?(?:[.,](\d+))?(?: ?([AaPp])\.?[Mm]\.?)?"
ZONE = r" ?(Z|UTC|GMT|[-+]\d\d:?\d\d)"
#: Its groups are the date, hours, minutes, seconds, the fraction, A or P, and the zone.
STAMP = re.compile(rf"(?=.)({DATE})?(?:(?:^|[T_]|,? +){CLOCK}(?:{ZONE})?)?")
_NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,' ]\d{3})*(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)? ?%?")
_BRACKETED = re.compile(r"(.*?)\s*[(\[\uff08]([^()\[\]]*)[)\]\uff09]")
_UNIT = re.compile(
    r"[-=_ ]*|[(\[].*[)\]]|[%1]|[°º]\w?|deg ?\w|\w+/\w+"
    r"|[mk]?(?:s|secs?|seconds|min|minutes|h|hr|hours|pa|bar[ag]?|psi[ag]?|rpm|unit)",
    re.IGNORECASE,
)


def tidy(text: str) -> str:
    """Plain digits, spaces and minus signs, with no padding."""
    return (
        unicodedata.normalize("NFKC", text)
        .replace("\N{MINUS SIGN}", "-")
        .replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
        .strip()
    )


def is_stamp(text: str) -> bool:
    return bool(STAMP.fullmatch(text := tidy(text))) and not _NUMBER.fullmatch(text)


def is_value(text: str) -> bool:
    """Whether it is a number, a date or a time."""
    return bool(_NUMBER.fullmatch(text := tidy(text)) or STAMP.fullmatch(text))


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text.strip()))


def name_and_unit(text: str) -> tuple[str, str]:
    """Split "Time (s)" or "Time [s]"."""
    found = _BRACKETED.fullmatch(text.strip())
    return (found[1], found[2].strip()) if found else (text.strip(), "")


def key(name: str) -> str:
    """A name without its letter case and padding."""
    return " ".join(tidy(name).casefold().split())

"""What a column's name hints at. A hint lowers the evidence that its values must give; it never replaces them."""

import re
from collections.abc import Collection

from procti_jax.errors import ProctiError
from procti_jax.runtime.notices import listed


def _any_word(words: str) -> re.Pattern[str]:
    return re.compile(rf"(?:^|[^a-z])(?:{'|'.join(words.split())})(?:$|[^a-z])")


TIME_NAME = re.compile(
    _any_word("date time datetime timestamp stamp epoch unix datum zeit uhrzeit fecha heure hora elapsed").pattern
    + "|^(?:ts|dt|yyyymm(?:dd)?(?:hh)?(?:mm)?)$"
)
COUNT_NAME = re.compile(r"^(?:year|month|day|hours?|step|seconds|minutes)$")
PART_NAMES = {
    "year": ("year", "yr", "yy", "yyyy", "jahr", "año", "ano", "année", "annee", "anno", "jaar"),
    "month": ("month", "mon", "mo", "mm", "monat", "mes", "mois", "mese", "maand"),
    "day": ("day", "dy", "dd", "tag", "dia", "día", "jour", "giorno", "dag"),
    "day_of_year": ("doy", "dayofyear", "day_of_year", "day of year", "jday", "yday", "julian_day"),
    "hour": ("hour", "hr", "hh", "stunde", "hora", "heure", "ora", "uur", "hhmm", "he", "hour ending", "hour_ending"),
    "minute": ("minute", "min", "mn", "mm", "minuto"),
    "second": ("second", "sec", "ss"),
}
ID_NAME = re.compile(
    r"(?i:(?:^|[^a-z])(?:id|code|station|stn|site|patient|subject)(?:[^a-z]?(?:id|no|nr|number))?$"
    r"|seri(?:es|al) n[or]\.?$)|[a-z]I[Dd]$"
)
ROW_NAME = re.compile(r"(?:no\.?|nr\.?|#|index|row|record|column1|unnamed: 0)$", re.IGNORECASE)
# When a record was made, which need not be when it was measured.
RECORD_TIME_NAME = re.compile(r"creat|modif|upload|export|insert|ingest|receiv|sync", re.IGNORECASE)
MONTH_NAME = re.compile(r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?$", re.IGNORECASE)
PERSON_NAME = re.compile(r"patient|subject|participant", re.IGNORECASE)
VARIABLE_NAME = _any_word(
    "parameter param variable var metric measure measurand element datatype pollutant indicator quantity analyte "
    "signal channel characteristic parametro parámetro paramètre messgröße"
)
VALUE_NAME = _any_word("value val values result reading measurement state wert messwert valor valeur valore waarde")
FLAG_NAME = re.compile(r"(?:^|[^a-z])(?:flags?|qc|qa|status)(?:$|[^a-z])|flag$", re.IGNORECASE)
QUALITY_NAME = re.compile(rf"{FLAG_NAME.pattern}|qual|approv|valid|verif|ratif|grade|^q[nb]?(?:_\d+)?$", re.IGNORECASE)


def label_of(name: str) -> str:
    """A column's name in lower case, with its camel case split into words."""
    return re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=[a-z]{3})(?=[A-Z])", " ", name).casefold().lstrip("# ")


def names_a_time(name: str) -> bool:
    return bool(TIME_NAME.search(label_of(name))) or label_of(name) in PART_NAMES["year"]


def loosely(name: str) -> str:
    """As a name that the user types is matched: without regard to case, or to blanks around it."""
    return name.strip().casefold()


def chosen_from(names: Collection[str], given: str, flag: str) -> str:
    """The one of these columns of numbers that a `flag` names."""
    if (name := given if given in names else {loosely(one): one for one in names}.get(loosely(given))) is None:
        problem = f"{flag} names {given!r}, which is not there, or is only copied and not filled."
        raise ProctiError(f"{problem} Choose from: {listed(list(names), 40)}.")
    return name

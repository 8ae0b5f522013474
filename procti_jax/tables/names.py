"""What a column's name hints at."""

import re

TIME_NAME = re.compile(
    r"(?:^|[^a-z])(?:date|time|datetime|timestamp|stamp|epoch|unix|datum|zeit|fecha)(?:$|[^a-z])|^(?:ts|dt)$"
)
COUNT_NAME = re.compile(r"^(?:year|month|day|hours?|step|seconds|minutes)$")
PART_NAMES = {
    "year": ("year", "yr", "yy", "yyyy", "jahr"),
    "month": ("month", "mon", "mo", "mm", "monat"),
    "day": ("day", "dy", "dd", "tag"),
    "day_of_year": ("doy", "dayofyear", "day_of_year"),
    "hour": ("hour", "hr", "hh", "stunde"),
    "minute": ("minute", "min", "mn", "mm"),
    "second": ("second", "sec", "ss"),
}


def label_of(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()


def names_a_time(name: str) -> bool:
    return bool(TIME_NAME.search(label_of(name))) or label_of(name) in PART_NAMES["year"]

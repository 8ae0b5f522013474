"""A column of months' names, read as their numbers."""

import numpy as np
import pandas as pd

from procti_jax.filler.tables.columns.numbers import Numbers, Spelling
from procti_jax.filler.tables.source import Source, as_text, is_text

_LANGUAGES = [
    names.split()
    for names in (
        "january february march april may june july august september october november december",
        "januar februar märz april mai juni juli august september oktober november dezember",
        "jänner februar märz april mai juni juli august september oktober november dezember",
        "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
        "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
        "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
        "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
        "januari februari maart april mei juni juli augustus september oktober november december",
        "januari februari mars april maj juni juli augusti september oktober november december",
        "januar februar marts april maj juni juli august september oktober november december",
        "styczeń luty marzec kwiecień maj czerwiec lipiec sierpień wrzesień październik listopad grudzień",
        "январь февраль март апрель май июнь июль август сентябрь октябрь ноябрь декабрь",
    )
]
_SHORTEST_NAME = 3
_LEAST_SHARE = 0.9
_SEARCHED_COLUMNS = 12


def month_columns(source: Source, among: list[int]) -> dict[int, Numbers]:
    """The numbers of each column that names months, in full or shortened, and how to spell more of them."""
    found = {p: _read(source.columns[p]) for p in among[:_SEARCHED_COLUMNS] if is_text(source.columns[p])}
    return {position: numbers for position, numbers in found.items() if numbers is not None}


def _read(column: pd.Series) -> Numbers | None:
    codes, words = pd.factorize(as_text(column))
    if len(words) > 3 * 12:
        return None
    stems = [word.casefold().rstrip(".") for word in words]

    def months_in(language: list[str]) -> np.ndarray:
        matches = [[n for n, name in enumerate(language, 1) if name.startswith(stem)] for stem in stems]
        is_clear = [len(stem) >= _SHORTEST_NAME and len(own) == 1 for stem, own in zip(stems, matches, strict=True)]
        return np.array([own[0] if clear else np.nan for own, clear in zip(matches, is_clear, strict=True)])

    language = max(_LANGUAGES, key=lambda names: np.isfinite(months_in(names)).sum())
    months = months_in(language)
    if np.isfinite(months[codes]).mean() < _LEAST_SHARE:
        return None
    spelled = dict(zip(months.tolist(), words, strict=True))
    names = tuple(spelled.get(number, name.capitalize()) for number, name in enumerate(language, 1))
    return Numbers(months[codes], np.isnan(months[codes]), Spelling(words=names))

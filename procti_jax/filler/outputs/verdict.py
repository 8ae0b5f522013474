"""A fill's accuracy and rules in plain sentences, for the summary and the report."""

from typing import TYPE_CHECKING

from procti_jax.filler.validate.accuracy import is_too_small
from procti_jax.runtime.notices import listed

if TYPE_CHECKING:
    from procti_jax.filler.pipeline.result import Filling

_NO_ERROR = 1e-9


def accuracy_sentences(pooled: dict[str, float], level: float = 0.9) -> list[str]:
    """How the error compares with linear interpolation's, and how often the intervals of this `level` held."""
    cells = f"{pooled['cells']:,.0f} known values"
    if is_too_small(pooled):
        return [f"The table is too small to judge the fill: only {cells} could be hidden to check it."]
    checked = f"Checked on {cells}"
    if not pooled["linear"] > _NO_ERROR:
        return [f"{checked}: a straight line across each gap is exact."]
    ratio = pooled["ratio"]
    likely = f", likely {pooled['ratio_lower']:.2f} to {pooled['ratio_upper']:.2f}" if "ratio_lower" in pooled else ""
    return [
        f"{checked}: {_beside_a_line(ratio)} (the error is {ratio:.2f} of linear interpolation's{likely}).",
        f"The {level:.0%} intervals held the true value {pooled['coverage']:.1%} of the time.",
    ]


def checked_sentences(filling: "Filling") -> list[str]:
    """What the accuracy that was checked leaves out."""
    summing = [filling.fitted.features[n] for n in filling.distribution.summing if filling.written[:, n].any()]
    aim = f"That is the accuracy of medians. The fills of {listed(summing)} keep the sum instead, and err more."
    return [aim] * bool(summing)


def unchecked_sentences(filling: "Filling") -> list[str]:
    """Why the accuracy that was checked in fitting is not that of these fills, if it is not."""
    if filling.hindsight.is_past_only.any():
        return ["Each fill used only earlier rows and the rest of its own row. Their accuracy has not been checked."]
    why = "a model is checked only on the table it is fitted on. `procti evaluate` checks this one."
    return [f"The accuracy of these fills has not been checked: {why}"] * filling.hindsight.is_later


def relation_sentences(filling: "Filling") -> list[str]:
    """The rules that the fills keep, if there are any."""
    if not (formulas := filling.formulas):
        return []
    suspects_stay = filling.table is filling.as_read and filling.suspects.any()
    exception = ", except beside a suspect reading that stays" if suspects_stay else ""
    return [f"These rules hold in every known row, so the fills obey them too{exception}: {listed(formulas)}."]


def _beside_a_line(ratio: float) -> str:
    if round(ratio, 2) == 1:
        return "as accurate as a straight line"
    if ratio < 1:
        return f"{1 - ratio:.0%} more accurate than a straight line"
    return "less accurate than a straight line"

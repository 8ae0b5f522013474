"""What the commands say about accuracy."""

from typing import TYPE_CHECKING

from procti_jax.data.outages import KIND_LABELS

if TYPE_CHECKING:
    from procti_jax.filling.table_model import TableModel


def accuracy_sentence(pooled: dict[str, float], cells: str, level: float) -> str:
    """The error beside linear interpolation's, and the intervals' coverage. `cells` says what they were measured on."""
    if not pooled["linear"]:
        return f"There are too few {cells} to compare the model with linear interpolation."
    return (
        f"On {cells}, the error is {pooled['ratio']:.2f} of linear interpolation's, "
        f"and {level:.0%} intervals cover {pooled['coverage']:.1%}."
    )


def by_kind(kinds: dict[str, dict[str, float]]) -> str:
    """A line for each kind of gap that the table has."""
    lines = [
        f"  {KIND_LABELS[kind]:<28}{row['gap_share']:>14.0%}{row['ratio']:>14.2f}{row['coverage']:>10.0%}"
        for kind, row in kinds.items()
        if row["gap_share"] and row["linear"]
    ]
    return "\n".join(["", f"  {'':<28}{'share of gaps':>14}{'over linear':>14}{'coverage':>10}", *lines]) * bool(lines)


def held_out_accuracy(fitted: "TableModel") -> str:
    """What validation found when the model was fitted, overall and by kind of gap."""
    accuracy = fitted.accuracy
    if not accuracy.pooled:
        return "The run has not been scored, so its accuracy is not known. The launcher scores it with --mode=eval."
    cells = "held-out cells of the fitted table" + ", hidden as its own gaps are" * bool(accuracy.kinds)
    return accuracy_sentence(accuracy.pooled, cells, 0.9) + by_kind(accuracy.kinds)

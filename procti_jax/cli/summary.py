"""What the commands say about accuracy."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from procti_jax.filling.table_model import TableModel


def verdict(pooled: dict[str, float], cells: str, level: float) -> str:
    if not pooled["linear"]:
        return f"There are too few {cells} to compare the model with linear interpolation."
    return (
        f"On {cells}, the error is {pooled['ratio']:.2f} of linear interpolation's, "
        f"and {level:.0%} intervals cover {pooled['coverage']:.1%}."
    )


def held_out_verdict(fitted: "TableModel") -> str:
    return verdict(fitted.accuracy.pooled, "held-out cells of the fitted table", 0.9)

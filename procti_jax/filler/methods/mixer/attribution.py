"""What each column's fill drew on, found by regressing the finished fill on what the mixer could see."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from procti_jax.filler.core.cycles import Cycles
from procti_jax.filler.core.matrix import Matrix
from procti_jax.filler.core.power_scaling import Grid
from procti_jax.filler.core.predictions import Contribution, Contributions
from procti_jax.filler.methods.mixer.blocks import FilledMatrix
from procti_jax.filler.methods.mixer.inputs import MatrixInputs
from procti_jax.filler.methods.mixer.passes import column_groups

_MOST_ROWS = 100_000
_COVARIATES = 8
_MOST_SOURCES = 3
_CELLS_PER_SOURCE = 8
_LEAST_SHARE = 0.05
# A signal that the chosen ones explain to within this share has nothing to add.
_COLLINEAR_SHARE = 1e-3
_TINY = 1e-12


def sources(
    block: FilledMatrix, calendar: Cycles, stations: tuple[str, ...], owners: Int[np.ndarray, " feature"]
) -> Contributions:
    """The sources of each variable's fill. `owners` gives the variable that each of the panel's features stands for."""
    layout, rows = block.layout, np.arange(min(len(block.layout.matrix.ticks), _MOST_ROWS))
    names = np.take(stations, layout.stations).tolist() if layout.stations.any() else [""] * len(layout.stations)
    # A pooled block also holds proxy columns, which are no variable of the table.
    variables = {n: (int(owners[own]), names[n]) for n, own in enumerate(layout.features) if own < len(owners)}
    shares: dict[tuple[int, str], dict[tuple[int | None, str], float]] = defaultdict(lambda: defaultdict(float))
    for columns, state in column_groups(block.state):
        inputs = MatrixInputs(matrix := layout.matrix.take(columns, rows), calendar, state)
        fill = np.where(matrix.visible, matrix.values, block.prediction.centre[np.ix_(columns, rows)])
        for column in np.flatnonzero(~matrix.visible.all(axis=1)).tolist():
            for other, share in _shares_of_column(inputs, fill, column):
                source = (None, "") if other is None else variables.get(columns[other])
                # An angle is two columns of the matrix.
                if (target := variables.get(columns[column])) and source and source != target:
                    shares[target][source] += share / (owners == target[0]).sum()
    ranked = {target: sorted(found.items(), key=lambda pair: -pair[1]) for target, found in shares.items()}
    return {target: [Contribution(*source, share) for source, share in found] for target, found in ranked.items()}


def _shares_of_column(inputs: MatrixInputs, fill: Grid, column: int) -> Iterator[tuple[int | None, float]]:
    """Every signal counts by its departure from a straight line across this column's gaps, as the fill does."""
    matrix = inputs.matrix
    alone = Matrix(matrix.values[[column]], matrix.ticks, matrix.lengths, matrix.scaler)
    gaps = ~matrix.visible[column]

    def departure(signal: np.ndarray) -> np.ndarray:
        return (signal - alone.interpolate(signal[None])[0])[gaps]

    covariates = inputs.covariates.closest[column, :_COVARIATES]
    profiles = inputs.profiles.far, inputs.profiles.long, inputs.profiles.year
    signals = [departure(fill[other]) * matrix.visible[other, gaps] for other in covariates]
    signals += [departure(profile.values[column]) for profile in profiles]
    for signal, share in _forward_selection(np.array(signals, float), departure(fill[column])).items():
        yield int(covariates[signal]) if signal < len(covariates) else None, share


def _forward_selection(
    signals: Float[np.ndarray, "signal cell"], target: Float[np.ndarray, " cell"]
) -> dict[int, float]:
    """The signals that tell most, taken one by one, with the share of the target's variance that each adds."""
    residual = target.astype(float)
    total = residual @ residual + _TINY
    sizes = (signals**2).sum(axis=1)
    shares = {}
    for _ in range(min(_MOST_SOURCES, len(target) // _CELLS_PER_SOURCE)):
        gains = (signals @ residual) ** 2 / ((signals**2).sum(axis=1) + _COLLINEAR_SHARE * sizes + _TINY) / total
        best = int(gains.argmax())
        if gains[best] < _LEAST_SHARE:
            break
        shares[best] = float(gains[best])
        direction = signals[best] / np.linalg.norm(signals[best])
        residual -= (residual @ direction) * direction
        signals -= np.outer(signals @ direction, direction)
    return shares

"""Many short series, such as days or test runs, filled from the shapes that whole series take.

The mixer knows a cell by its neighbours, and not by its place in a series. Here each series is one vector, and a
mixture over those vectors learns, say, that some days have two rush hours and others one peak at noon.
"""

from functools import partial

import numpy as np
from jaxtyping import Float

from procti_jax.data.gaps import last_and_linear
from procti_jax.filler.core.fitted_state import Arrays, FittedState
from procti_jax.filler.core.panel import Cells, Panel
from procti_jax.filler.core.power_scaling import PowerScaler
from procti_jax.filler.core.quantiles import weighted_median
from procti_jax.filler.methods.mixer.estimators.mixture import FactorMixture, Vectors

_FEWEST_SERIES = 100
# Of a series: its steps times its features.
_MOST_ENTRIES = 400
# Series are compared step by step, so on average they must have this share of the longest one's steps.
_LEAST_FILLED_SHARE = 0.7
# The components and factors of each mixture. EM finds a different optimum each time, so several mixtures vote.
_MIXTURES = ((6, 6), (12, 4), (20, 3))
_SERIES_PER_COMPONENT = 20
_SERIES_AT_ONCE = 2000
_STREAM = 106


def suits(panel: Panel) -> bool:
    """Whether the panel has many short series of about one length."""
    longest = panel.lengths.max()
    alike = panel.lengths.mean() >= _LEAST_FILLED_SHARE * longest
    return bool(len(panel.lengths) >= _FEWEST_SERIES and longest * panel.values.shape[1] <= _MOST_ENTRIES and alike)


def fill(panel: Panel, state: FittedState) -> Cells:
    """An estimate of every cell; NaN in a series that is longer than those fitted. What `state` lacks is fitted."""
    scaler = PowerScaler.kept_in(state, panel.values.T)
    (length,) = state.get_or_fit("length", lambda: (panel.lengths.max(),))
    standard = scaler.scale(panel.values.T).T.astype(float)
    series = panel.series_of_row
    fits = panel.lengths[series] <= length
    places = series[fits], (panel.ticks - panel.starts[series])[fits]
    shape = len(panel.lengths), int(length), standard.shape[1]

    def as_vectors(cells: Cells) -> Vectors:
        padded = np.full(shape, np.nan)
        padded[places] = cells[fits]
        return padded.reshape(len(padded), -1)

    vectors = as_vectors(standard)

    def fit(components: int, factors: int) -> Arrays:
        generator = np.random.default_rng([_STREAM, components])
        chosen = generator.permutation(len(vectors))[:_SERIES_AT_ONCE]
        first_fill = np.nan_to_num(as_vectors(last_and_linear(standard, panel.lengths)[1]))
        components = int(np.clip(len(chosen) // _SERIES_PER_COMPONENT, 1, components))
        return FactorMixture.fit(vectors[chosen], first_fill[chosen], components, factors, generator)

    mixtures = [
        FactorMixture(*state.get_or_fit(f"mixture {number}", partial(fit, *size)))
        for number, size in enumerate(_MIXTURES)
    ]
    batches = np.array_split(vectors, -(-len(vectors) // _SERIES_AT_ONCE))
    estimates = np.full(standard.shape, np.nan)
    estimates[fits] = np.concatenate([_vote(mixtures, batch) for batch in batches]).reshape(shape)[places]
    return scaler.unscale(estimates.T).T


def _vote(mixtures: list[FactorMixture], vectors: Vectors) -> Float[np.ndarray, "sample entry"]:
    """The median of all components' conditional means, each weighted by its probability."""
    weights, means = map(np.concatenate, zip(*(one.conditional_means(vectors) for one in mixtures), strict=True))
    return weighted_median(means, weights[..., None])

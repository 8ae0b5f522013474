"""The paper's latent-regime model as a Gaussian mixture, whose best imputation is known."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg, special

from procti_jax.data.series import Series, Splits

FEATURES = ("a", "b", "c", "d")
_WINDOWS = (8000, 400, 400)
# Each regime's memory and period, in steps.
_DYNAMICS = ((4.0, np.inf), (12.0, 16.0), (8.0, 7.0), (20.0, np.inf))


@dataclass(frozen=True)
class Mixture:
    """Equally likely regimes; each is one Gaussian over a flattened [step, feature] window."""

    means: Float[np.ndarray, "regime cell"]
    covariances: Float[np.ndarray, "regime cell cell"]

    def draw(self, generator: np.random.Generator, count: int) -> tuple[Series, Int[np.ndarray, " window"]]:
        """Random windows from the mixture."""
        regimes = generator.integers(len(self.means), size=count)
        cells = generator.standard_normal((count, self.means.shape[1]))
        for regime, factor in enumerate(np.linalg.cholesky(self.covariances)):
            cells[regimes == regime] = self.means[regime] + cells[regimes == regime] @ factor.T
        values = cells.reshape(-1, len(FEATURES))
        return Series(values, np.full(count, len(values) // count)), regimes

    def posterior(
        self, window: Float[np.ndarray, "step feature"], visible: Bool[np.ndarray, "step feature"]
    ) -> tuple[Float[np.ndarray, " regime"], Float[np.ndarray, "regime step feature"]]:
        """Each regime's probability given the visible cells, and the window's mean under each."""
        seen = visible.ravel()
        evidence, fills = [], []
        for mean, covariance in zip(self.means, self.covariances, strict=True):
            factor = linalg.cho_factor(covariance[np.ix_(seen, seen)])
            surprise = window.ravel()[seen] - mean[seen]
            weights = linalg.cho_solve(factor, surprise)
            evidence.append(-surprise @ weights / 2 - np.log(np.diag(factor[0])).sum())
            fills.append((mean + covariance[:, seen] @ weights).reshape(window.shape))
        return special.softmax(evidence), np.array(fills)


def mixture(window: int, *, informative: bool = True) -> Mixture:
    """Regimes differ in level, memory, period and correlation; or, if not informative, in nothing."""
    generator = np.random.default_rng(0)
    lags = np.abs(np.subtract.outer(np.arange(window), np.arange(window)))
    means, covariances = [], []
    for memory, period in _DYNAMICS:
        loadings = generator.standard_normal((len(FEATURES), 2))
        across = loadings @ loadings.T + 0.4 * np.eye(len(FEATURES))
        across /= np.sqrt(np.outer(np.diag(across), np.diag(across)))
        along = np.exp(-lags / memory) * np.cos(2 * np.pi * lags / period)
        means.append(np.tile(generator.standard_normal(len(FEATURES)), window))
        covariances.append(np.kron(along, across) + 0.02 * np.eye(window * len(FEATURES)))
    chosen = list(range(len(_DYNAMICS))) if informative else [1] * len(_DYNAMICS)
    return Mixture(np.array(means)[chosen], np.array(covariances)[chosen])


def generate(model: Mixture, seed: int) -> tuple[Splits, Int[np.ndarray, " window"]]:
    """Independent windows for the three splits, and the regime of each test window."""
    generator = np.random.default_rng(seed)
    (train, _), (validation, _), (test, regimes) = (model.draw(generator, count) for count in _WINDOWS)
    return Splits(train, validation, test, FEATURES), regimes

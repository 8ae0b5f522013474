"""A mixture of factor analysers (Ghahramani and Hinton, 1996), fitted by EM to vectors that have gaps."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

Vectors = Float[np.ndarray, "sample entry"]
PerSample = Float[np.ndarray, "component sample"]
_ITERATIONS = 20
# Loadings are shrunk towards zero, and each entry's noise towards its component's, as if by this many samples.
_PRIOR_SAMPLES = 2.0
_PRIOR_SAMPLES_FOR_MEAN = 0.1
_LEAST_NOISE = 1e-3
_INITIAL_NOISE = 0.1
_TINY = 1e-9


class Posterior(NamedTuple):
    """What a vector's visible entries say of its component, and of its factors in each."""

    responsibility: PerSample
    factors: Float[np.ndarray, "component sample factor"]
    covariance: Float[np.ndarray, "component sample factor factor"]


class FactorMixture(NamedTuple):
    """In each component, a vector is its mean, plus its loadings times normal factors, plus independent noise."""

    shares: Float[np.ndarray, " component"]
    means: Float[np.ndarray, "component entry"]
    loadings: Float[np.ndarray, "component entry factor"]
    noise: Float[np.ndarray, "component entry"]

    @classmethod
    def fit(
        cls, vectors: Vectors, first_fill: Vectors, components: int, factors: int, generator: np.random.Generator
    ) -> "FactorMixture":
        """`vectors` have about unit variance. The components start from clusters of `first_fill`, which has no gaps."""
        centres = first_fill[generator.permutation(len(vectors))[:components]]
        cluster = ((centres**2).sum(axis=1) - 2 * first_fill @ centres.T).argmin(axis=1)
        means = np.array([np.vstack([centre, first_fill[cluster == k]]).mean(0) for k, centre in enumerate(centres)])
        _, sizes, directions = np.linalg.svd(first_fill - means[cluster], full_matrices=False)
        loadings = (directions.T * sizes)[:, :factors] / np.sqrt(len(vectors))
        shares = np.full(components, 1 / components)
        mixture = cls(shares, means, np.tile(loadings, (components, 1, 1)), np.full(means.shape, _INITIAL_NOISE))
        for _ in range(_ITERATIONS):
            mixture = mixture._improved(vectors)
        return mixture

    def posterior(self, vectors: Vectors) -> Posterior:
        """The E step."""
        visible = ~np.isnan(vectors)
        components, entries, factors = self.loadings.shape
        residuals = np.where(visible, vectors - self.means[:, None], 0)
        weighted = residuals / self.noise[:, None]
        outer = self.loadings[..., None] * self.loadings[..., None, :] / self.noise[..., None, None]
        precision = visible @ outer.reshape(components, entries, -1)
        precision = precision.reshape(components, -1, factors, factors) + np.eye(factors)
        covariance = np.linalg.inv(precision)
        projected = weighted @ self.loadings
        expected = np.einsum("csfg,csg->csf", covariance, projected)
        distance = (residuals * weighted).sum(axis=-1) - (projected * expected).sum(axis=-1)
        log_determinant = np.linalg.slogdet(precision)[1] + np.log(self.noise) @ visible.T
        log_joint = np.log(self.shares)[:, None] - (distance + log_determinant) / 2
        return Posterior(special.softmax(log_joint, axis=0), expected, covariance)

    def conditional_means(self, vectors: Vectors) -> tuple[PerSample, Float[np.ndarray, "component sample entry"]]:
        """Each component's probability, and what it expects of every entry, given the visible ones."""
        responsibility, factors, _ = self.posterior(vectors)
        return responsibility, self.means[:, None] + factors @ self.loadings.swapaxes(1, 2)

    def _improved(self, vectors: Vectors) -> "FactorMixture":
        """One round of EM. Each entry is regressed on the factors and a constant, in the samples that have it."""
        visible = (~np.isnan(vectors)).astype(float)
        values = np.nan_to_num(vectors)
        responsibility, factors, covariance = self.posterior(vectors)
        components, samples, count = factors.shape
        inputs = np.concatenate([factors, np.ones((components, samples, 1))], axis=-1)
        moments = inputs[..., None] * inputs[..., None, :]
        moments[..., :count, :count] += covariance
        moments *= responsibility[..., None, None]
        gram = (visible.T @ moments.reshape(components, samples, -1)).reshape(components, -1, count + 1, count + 1)
        cross = values.T @ (inputs * responsibility[..., None])
        penalty = np.diag([_PRIOR_SAMPLES] * count + [_PRIOR_SAMPLES_FOR_MEAN])
        solved = np.linalg.solve(gram + penalty, cross[..., None])[..., 0]

        explained = 2 * (solved * cross).sum(axis=-1) - np.einsum("cef,cefg,ceg->ce", solved, gram, solved)
        squared_errors = responsibility @ values**2 - explained
        counts = responsibility @ visible
        usual_noise = squared_errors.sum(axis=1, keepdims=True) / (counts.sum(axis=1, keepdims=True) + _TINY)
        noise = (squared_errors + _PRIOR_SAMPLES * usual_noise) / (counts + _PRIOR_SAMPLES) + _LEAST_NOISE
        shares = (responsibility.sum(axis=1) + 1) / (samples + components)
        return FactorMixture(shares, solved[..., -1], solved[..., :-1], noise)

import numpy as np
from scipy import stats

from procti_jax import Imputer
from procti_jax.filler.methods.mixer.estimators.mixture import FactorMixture


def test_the_posterior_is_that_of_the_gaussians_written_out():
    generator = np.random.default_rng(0)
    means, loadings, noise = generator.normal(size=(2, 4)), generator.normal(size=(2, 4, 2)), generator.random((2, 4))
    mixture = FactorMixture(np.array([0.3, 0.7]), means, loadings, noise)
    vector, seen = np.array([0.5, np.nan, -1, 2]), [0, 2, 3]
    weights, expected = mixture.conditional_means(vector[None])
    densities = []
    for component, mean in enumerate(means):
        covariance = loadings[component] @ loadings[component].T + np.diag(noise[component])
        of_seen = covariance[np.ix_(seen, seen)]
        densities.append(stats.multivariate_normal(mean[seen], of_seen).pdf(vector[seen]))
        exact = mean[1] + covariance[1, seen] @ np.linalg.solve(of_seen, vector[seen] - mean[seen])
        np.testing.assert_allclose(expected[component, 0, 1], exact)
    np.testing.assert_allclose(weights[:, 0], mixture.shares * densities / (mixture.shares @ densities))


def test_many_short_series_are_filled_from_their_usual_shapes(tmp_path):
    generator = np.random.default_rng(0)
    shapes = generator.normal(size=(3, 12, 1))
    truth = shapes[generator.integers(3, size=240)] + 0.05 * generator.normal(size=(240, 12, 1))
    hidden = generator.random(truth.shape) < 0.3
    gappy = np.where(hidden, np.nan, truth)
    Imputer().fit(gappy[:200]).save(tmp_path / "model")
    imputer = Imputer.load(tmp_path / "model")
    assert np.abs(imputer.transform(gappy[200:]) - truth[200:])[hidden[200:]].mean() < 0.1
    assert np.isfinite(imputer.transform(gappy[200:].reshape(4, 120, 1))).all()

"""Metrics, baselines, samplers and calibration against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import random_windows
from scipy import special, stats

from procti_jax.data.gaps import gap_lengths
from procti_jax.data.scaling import Scaler
from procti_jax.data.series import Splits
from procti_jax.data.windows import Windows
from procti_jax.evaluation import metrics, scoring
from procti_jax.inference import simple_fills
from procti_jax.inference.calibration import GAP_CLASSES, Calibration
from procti_jax.models.fast import flow
from procti_jax.models.paper import diffusion
from procti_jax.models.recipe import Prediction


def test_crps_of_a_gaussian_matches_its_closed_form():
    truth = np.array([-2.0, 0.0, 0.7])
    draws = special.ndtri((np.arange(4000) + 0.5) / 4000)[:, None] * np.ones(3)
    exact = truth * (2 * stats.norm.cdf(truth) - 1) + 2 * stats.norm.pdf(truth) - 1 / np.sqrt(np.pi)
    np.testing.assert_allclose(metrics.crps(draws, truth), exact, atol=1e-4)


def test_tally_by_hand_and_in_chunks():
    truth, draws = np.array([1.0, -3.0]), np.array([[0.0, 0.0], [2.0, 2.0]])
    error_sums = metrics.ErrorSums()
    for cell in ([0], [1]):
        error_sums.add(truth[cell], np.ones(1), draws[:, cell], (np.zeros(1), np.full(1, 2.0)))
    # The draws' quantile at level q is 2q.
    pinball = [max(q * (y - 2 * q), (q - 1) * (y - 2 * q)) for y in truth for q in np.arange(1, 20) / 20]
    expected = {"mae": 2, "rmse": 8**0.5, "crps": (0.5 + 3.5) / 2, "crps_csdi": 2 * sum(pinball) / 19 / 4}
    assert error_sums.result() == pytest.approx(
        expected | {"pi90_coverage": 0.5, "pi90_width": 2, "draws": 2, "cells": 2}
    )


def test_linear_and_last_value_by_hand():
    values = np.array([[[9, 9], [1, 9], [9, 9], [9, 9], [4, 9], [9, 9]]], float)
    windows = Windows(values, values != 9, np.zeros(0), np.zeros(0))
    np.testing.assert_allclose(simple_fills.linear(windows)[0].T, [[1, 1, 2, 3, 4, 4], [0] * 6])
    np.testing.assert_allclose(simple_fills.last(windows)[0].T, [[1, 1, 1, 1, 4, 4], [0] * 6])
    np.testing.assert_array_equal(gap_lengths(windows.visible)[0].T, [[1, 0, 2, 2, 0, 1], [6] * 6])


def test_regression_recovers_an_exact_relation():
    train = np.random.default_rng(0).standard_normal((500, 2)) @ np.array([[1, 0, 2], [0, 1, -1]])
    windows = Windows(np.array([[[1.0, 0.5, 99]]]), np.array([[[True, True, False]]]), np.zeros(0), np.zeros(0))
    assert simple_fills.Regression.fit(train).fill(windows)[0, 0] == pytest.approx([1, 0.5, 1.5], abs=1e-3)


def test_interpolation_on_the_device_equals_the_baseline():
    from procti_jax.models.interpolation import Gaps

    _, windows = random_windows(20, 12, 3, missing=0.8)
    np.testing.assert_allclose(
        Gaps.of(windows.visible).interpolate(windows.values), simple_fills.linear(windows), atol=1e-6
    )


def test_ddpm_recovers_a_gaussian_from_its_exact_denoiser():
    mean, covariance = np.array([0.5, -1.0]), np.array([[1.0, 0.6], [0.6, 0.8]])

    def denoiser(noisy, step):
        share = jnp.asarray(diffusion.Schedule().signal_share)[step[0]]
        precision = jnp.linalg.inv(share * covariance + (1 - share) * np.eye(2))
        return jnp.sqrt(1 - share) * (noisy - jnp.sqrt(share) * mean) @ precision

    def noise(index):
        return jax.random.normal(jax.random.fold_in(jax.random.key(0), index), (40_000, 1, 2))

    draws = np.asarray(diffusion.Schedule().sample(denoiser, noise))[:, 0]
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.03)
    # Fifty steps with the posterior variance fall a little short of the true spread.
    np.testing.assert_allclose(np.cov(draws.T), 0.92 * covariance, atol=0.04)


def test_flow_recovers_a_gaussian_from_its_exact_velocity():
    def velocity(point, time):
        t = time[0]
        return 2 + (0.25 * t - (1 - t)) / (0.25 * t**2 + (1 - t) ** 2) * (point - 2 * t)

    noise = jax.random.normal(jax.random.key(0), (100, 1, 1))
    np.testing.assert_allclose(flow.sample(velocity, noise, steps=400), 2 + 0.5 * noise, atol=0.01)


def miscalibrated(generator, rows):
    """A model that claims a spread of 1 everywhere, when it depends on the feature and the gap."""
    gaps = generator.integers(0, 2, (rows, 2))
    truth = generator.standard_t(4, (rows, 2)) * np.array([0.2, 3]) * (1 + 4 * gaps)
    draws = generator.standard_normal((20, rows, 2))
    return Prediction(0 * truth, 1 + 0 * truth, 1 + 0 * truth, draws, None), gaps, truth


@pytest.mark.parametrize("level", [0.5, 0.9, 0.98])
def test_calibration_covers_each_group_and_the_draws_follow(level):
    generator = np.random.default_rng(0)
    prediction, gaps, truth = miscalibrated(generator, 20_000)
    cells = Prediction(*(part.ravel() for part in prediction[:3]), None, None)
    calibration = Calibration.fit(
        cells, truth.ravel(), np.tile([0, 1], len(truth)), gaps.ravel(), np.arange(truth.size), 2
    )
    prediction, gaps, truth = miscalibrated(generator, 20_000)
    lower, upper = calibration.interval(prediction, gaps, level)
    draws = calibration.draws(prediction, gaps, generator.random(truth.shape))
    for values in (truth, draws[0]):
        inside = (lower <= values) & (values <= upper)
        shares = [inside[gaps[:, feature] == gap, feature].mean() for feature in (0, 1) for gap in (0, 1)]
        np.testing.assert_allclose(shares, level, atol=0.02)
    np.testing.assert_array_equal(draws.argsort(axis=0), prediction.draws.argsort(axis=0))


def test_surprises_where_the_spread_is_tiny_do_not_inflate_draws_where_it_is_large():
    generator = np.random.default_rng(0)
    wet = generator.random(50_000) < 0.1
    truth = np.where(wet | (generator.random(50_000) < 0.01), generator.exponential(size=50_000), 0)
    spread, zeros = np.where(wet, 1, 1e-4) * generator.uniform(0.9, 1.1, 50_000), np.zeros(50_000, int)
    cells = Prediction(0 * truth, spread, spread, None, None)
    calibration = Calibration.fit(cells, truth, zeros, zeros, np.arange(50_000), 1)
    one = Prediction(np.zeros(1), np.full(1, 1.1), np.full(1, 1.1), None, None)
    assert calibration.interval(one, zeros[:1], 0.995)[1] == pytest.approx(-np.log(0.0025), rel=0.3)


@pytest.mark.parametrize("side", [-1, 1])
def test_draws_stay_within_reach_when_wide_spreads_are_too_rare_for_a_class_of_their_own(side):
    generator = np.random.default_rng(0)
    wet = generator.random(50_000) < 0.005
    truth = side * np.where(wet | (generator.random(50_000) < 0.02), generator.exponential(size=50_000), 0)
    spread, zeros = np.where(wet, 1, 1e-4) * generator.uniform(0.9, 1.1, 50_000), np.zeros(50_000, int)
    cells = Prediction(0 * truth, spread, spread, None, None)
    calibration = Calibration.fit(cells, truth, zeros, zeros, np.arange(50_000), 1)
    one = Prediction(np.zeros(1), np.ones(1), np.ones(1), generator.standard_normal((500, 1)), None)
    assert np.abs(calibration.draws(one, zeros[:1], 0.5)).max() == pytest.approx(20)


def test_many_cells_of_one_window_do_not_pass_for_many_errors():
    generator = np.random.default_rng(0)
    # The only window that lacks the whole feature happened to be filled perfectly.
    truth = np.append(generator.standard_normal(20_000), np.zeros(500))
    gaps, window = np.repeat([0, GAP_CLASSES - 1], [20_000, 500]), np.minimum(np.arange(20_500), 20_000)
    ones = np.ones_like(truth)
    calibration = Calibration.fit(Prediction(0 * ones, ones, ones, None, None), truth, 0 * gaps, gaps, window, 1)
    upper = calibration.interval(Prediction(np.zeros(1), ones[:1], ones[:1], None, None), gaps[-1:], 0.9)[1]
    assert upper == pytest.approx(1.645, rel=0.1)


def test_errors_are_stated_in_a_protocols_own_units():
    scaler = Scaler(np.array([10.0]), np.array([2.0]), np.zeros(5, bool))
    splits = Splits(None, None, None, ("x",), scoring_units=(np.array([8.0]), np.array([4.0])))
    assert scoring._in_scoring_units(scaler, splits)(np.array([[0.0], [3.0]])).tolist() == [[0.5], [2.0]]

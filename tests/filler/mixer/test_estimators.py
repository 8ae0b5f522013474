"""The base estimators, against exact answers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from procti_jax.data.gaps import last_and_linear
from procti_jax.filler.core import outages
from procti_jax.filler.core.cycles import Cycles
from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.layouts import Layout
from procti_jax.filler.core.matrix import Matrix
from procti_jax.filler.core.panel import Panel
from procti_jax.filler.core.power_scaling import PowerScaler
from procti_jax.filler.methods.mixer.candidates import WINDOWS, Candidates
from procti_jax.filler.methods.mixer.estimators import covariates, gaussian, ridge, seasonal, spectrum


def matrix_of(values, lengths=None):
    values = np.atleast_2d(np.array(values, np.float32))
    return Matrix(
        values, np.arange(values.shape[1]), np.array(lengths or values.shape[1:]), PowerScaler.identity(len(values))
    )


def test_no_gap_is_bridged_from_one_series_to_the_next():
    values, lengths = [1, np.nan, 3, np.nan, np.nan, 8, np.nan, np.nan], [4, 2, 2]
    matrix = matrix_of(values, lengths)
    np.testing.assert_array_equal(matrix.interpolate(matrix.values)[0], [1, 2, 3, 3, 8, 8, 0, 0])
    last, linear = last_and_linear(np.array(values)[:, None], np.array(lengths))
    np.testing.assert_array_equal(linear[:, 0], [1, 2, 3, 3, 8, 8, np.nan, np.nan])
    np.testing.assert_array_equal(last[:, 0], [1, 1, 3, 3, 8, 8, np.nan, np.nan])


def test_candidates_carry_the_mean_residual_of_each_window():
    matrix = matrix_of([0, 0, 3, 6, np.nan, np.nan, 12, 0, 0])
    candidates, rows = Candidates(matrix, 0, np.ones((1, 9), np.float32)), np.array([4, 5])
    found = dict(zip((0, *WINDOWS), candidates.at(rows, candidates.edges(rows)).T, strict=True))
    np.testing.assert_allclose([found[0], found[1], found[3]], [[1, 1], [8, 10], [10 / 3, 11 / 3]], rtol=1e-6)


def test_neighbours_are_weighted_by_distance_and_leave_the_place_itself_out():
    signal, distance = np.random.default_rng(0).random((7, 2)), np.abs(np.subtract.outer(range(7), range(7)))
    np.testing.assert_allclose(seasonal.sum_of_neighbours(signal, 3), (np.exp(-distance / 3) * (distance > 0)) @ signal)


def test_a_profile_repeats_the_cycle_and_ignores_the_cell_itself():
    wave = np.tile([0.0, 1, 4, 2, -3, 1], 30)
    spiked = matrix_of(wave + 50 * (np.arange(180) == 91))
    assert seasonal.Season(spiked, 6, [2], FittedState.empty()).profiles(spiked.values)[0].values[
        0, 91
    ] == pytest.approx(1, abs=0.01)
    assert seasonal.usable_cycles(Cycles(), matrix_of(wave), matrix_of(wave).values).short == 6


def test_ridge_sees_through_outliers_and_measures_its_in_sample_bias():
    generator, weights = np.random.default_rng(0), np.ones(600, np.float32)
    inputs = generator.standard_normal((3, 600))
    target = 2 * inputs[0] - inputs[2] + 5 + 30 * (np.arange(600) % 50 == 0)
    model = ridge.fit(ridge.as_cases(inputs, target), weights)
    np.testing.assert_allclose([*model.weights, model.intercept], [2, 0, -1, 5], atol=0.06)
    walks = generator.standard_normal((20, 600)).cumsum(axis=1)
    assert ridge.fit(ridge.as_cases(walks[1:], walks[0]), weights).in_sample_bias > 0.1 > model.in_sample_bias


def test_conjugate_gradients_reach_the_gaussian_mean():
    generator = np.random.default_rng(0)
    precision = np.linalg.inv(0.9 ** np.abs(np.subtract.outer(range(40), range(40))) + 0.1 * np.eye(40))
    hidden = generator.random(40) < 0.4
    start = np.where(hidden, 0, generator.standard_normal(40))[None].astype(np.float32)
    found = gaussian.conditional_mean(
        start,
        hidden[None],
        lambda x: x @ precision,
        start @ precision,
        gaussian.Preconditioner(*np.array([[0.1], [4]])),
        30,
    )
    exact = -np.linalg.solve(precision[hidden][:, hidden], precision[hidden] @ start[0])
    np.testing.assert_allclose(found[0, hidden], exact, atol=1e-3)


def test_the_spectrum_carries_two_unrelated_periods_through_a_gap():
    steps = np.arange(3000)
    signal = (np.sin(steps / 2.3) + np.sin(steps / 5.9))[None].astype(np.float32)
    hidden = (steps >= 1500) & (steps < 1530)
    filled = spectrum.krige(signal * ~hidden, hidden, spectrum.estimate(signal), iterations=30)
    assert np.abs(filled - signal)[0, hidden].mean() < 0.1


def test_groups_keep_related_columns_together():
    generator = np.random.default_rng(0)
    family = generator.permutation(np.arange(40) % 2)
    values = generator.standard_normal((2, 300))[family] + 0.3 * generator.standard_normal((40, 300))
    assert sorted(family[group].mean() for group in covariates.group_columns(values.astype(np.float32), 20)) == [0, 1]


@given(
    st.integers(0, 999),
    st.lists(st.integers(1, 40), min_size=1, max_size=4),
    st.sampled_from([Layout.wide, Layout.stacked]),
)
def test_a_layout_gives_back_what_it_was_given(seed, lengths, layout):
    generator = np.random.default_rng(seed)
    values = np.exp(generator.standard_normal((sum(lengths), 2)) * [0.1, 1.5]) * np.repeat(lengths, lengths)[:, None]
    names = tuple("abcd"[: len(lengths)])
    panel = Panel(values, np.array(lengths), generator.integers(-9, 9, len(lengths)), names, True)
    laid = layout(panel, names, FittedState.empty())
    np.testing.assert_allclose(laid.unscale(laid.matrix.values), values, rtol=1e-3, atol=1e-4)
    np.testing.assert_array_equal(laid.to_panel(laid.to_matrix(values)), values)


@given(st.integers(0, 999))
def test_typical_gaps_have_their_shares_and_take_out_whole_stations(seed):
    kinds = outages.typical(np.random.default_rng(seed), np.arange(6) // 2, 20_000, outages.SHARES)
    np.testing.assert_allclose(np.bincount(kinds[kinds >= 0]) / kinds.size, [0.088, 0.036, 0.058, 0.03], atol=0.015)
    assert ((kinds[::2] >= 2) == (kinds[1::2] >= 2)).all()

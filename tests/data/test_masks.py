import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from procti_jax.data import masks
from procti_jax.data.gaps import gap_lengths
from procti_jax.data.windows import Cropper, covering, tiles

KEY = jax.random.key(0)


def mean_gap(keep):
    begins = np.diff(keep.astype(int), axis=1, prepend=1) == -1
    return (~keep).sum() / begins.sum()


@pytest.mark.parametrize("rate", [0.1, 0.15, 0.3, 0.5, 0.7])
def test_markov_has_the_stated_rate_and_mean_gap(rate):
    keep = np.asarray(masks.markov(KEY, (100, 2000, 4), rate))
    assert 1 - keep.mean() == pytest.approx(rate, abs=0.005)
    assert mean_gap(keep) == pytest.approx(6, rel=0.03)
    assert abs(np.corrcoef(keep[..., 0].ravel(), keep[..., 1].ravel())[0, 1]) < 0.02


def test_markov_is_stationary_from_its_first_step():
    keep = np.asarray(masks.markov(KEY, (20000, 4, 2), 0.3))
    np.testing.assert_allclose(1 - keep.mean(axis=(0, 2)), 0.3, atol=0.01)


@given(st.integers(0, 10**6), st.floats(0.05, 0.85))
def test_exact_count_hides_exactly(seed, rate):
    keep = np.asarray(masks.exact_count(jax.random.key(seed), (3, 96, 2), rate))
    assert ((~keep).sum(axis=1) == round(rate * 96)).all()


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_drop_hides_whole_droppable_features(seed, count):
    droppable = np.array([True, False, True, True, False])
    keep = np.asarray(masks.feature_drop(jax.random.key(seed), (40, 8, 5), count, droppable))
    assert (keep == keep[:, :1]).all() and keep[..., ~droppable].all()
    assert ((~keep[:, 0]).sum(axis=1) == count).all()
    assert count == 3 or len(np.unique(keep[:, 0], axis=0)) > 1


def test_sensor_mask_has_short_gaps_and_outages():
    keep = np.asarray(masks.sensor(KEY, (1, 200_000, 4)))
    assert 1 - keep.mean() == pytest.approx(0.20, abs=0.005)
    # An outage also swallows the short gaps that touch it.
    assert (gap_lengths(keep) >= 48).mean() == pytest.approx(0.05, abs=0.006)


def test_varied_masks_include_every_kind_of_gap():
    keep = np.asarray(masks.varied(KEY, (2000, 48, 6)))
    rates = 1 - keep.mean(axis=(1, 2))
    assert np.quantile(rates, 0.05) < 0.15 and np.quantile(rates, 0.95) > 0.65
    assert (~keep.any(axis=1)).any(axis=1).mean() > 0.15
    assert (~keep[:, 10:30].any(axis=(1, 2))).any()


@pytest.mark.parametrize("mask", [masks.varied, lambda key, shape: masks.markov(key, shape, 0.15)])
def test_padding_a_batch_leaves_its_masks_alone(mask):
    np.testing.assert_array_equal(mask(KEY, (5, 16, 3)), mask(KEY, (8, 16, 3))[:5])


@given(st.lists(st.integers(1, 60), min_size=1, max_size=6), st.integers(8, 24))
def test_windows_stay_inside_one_series_and_cover_all_rows(lengths, window):
    lengths = np.array(lengths)
    owner = np.repeat(np.arange(len(lengths)), lengths)
    cover = covering(lengths, window, window // 2)
    for spans in (tiles(lengths, window), cover, Cropper(lengths, window)(np.random.default_rng(0), 50)):
        assert (owner[spans[:, 0]] == owner[spans.sum(axis=1) - 1]).all()
    assert {row for start, size in cover for row in range(start, start + size)} == set(range(lengths.sum()))
    assert len(tiles(lengths, window)) == (lengths // window).sum()


def test_the_published_chain_takes_its_random_numbers_window_by_window_and_feature_by_feature():
    generator, expected = np.random.default_rng(1059), np.empty((3, 20, 2), bool)
    for window, feature in np.ndindex(3, 2):
        kept = generator.random() < 0.7
        for step in range(20):
            expected[window, step, feature] = kept
            kept ^= generator.random() < (0.3 / 0.7 if kept else 1) / 6
    np.testing.assert_array_equal(masks.published_markov(np.random.default_rng(1059), expected.shape, 0.3), expected)


@pytest.mark.parametrize(("rate", "mean_gap"), [(0.15, 6.0), (0.7, 2.4), (0.45, 1.0)])
def test_the_markov_mask_is_the_chain_taken_step_by_step(rate, mean_gap):
    key, shape = jax.random.key(3), (5, 40, 3)
    chances = np.asarray(jax.random.uniform(key, shape))
    hidden = [chances[:, 0] < rate]
    for chance in chances.swapaxes(0, 1)[1:]:
        hidden.append(np.where(hidden[-1], chance >= 1 / mean_gap, chance < rate / (1 - rate) / mean_gap))
    np.testing.assert_array_equal(masks.markov(key, shape, rate, mean_gap), ~np.stack(hidden, axis=1))


def test_borrowed_gaps_are_those_of_the_next_real_window():
    visible = np.ones((4, 50, 400), bool)
    visible[0, :10] = visible[1, 20:30] = visible[2, 40:] = visible[3] = False
    hidden = ~np.asarray(masks.borrowed(jax.random.key(0), visible))
    for window, lender in enumerate((1, 2, 0)):
        assert 0.1 < hidden[window][~visible[lender]].mean() < 0.5
        assert hidden[window][visible[lender]].mean() == pytest.approx(0.03, abs=0.005)

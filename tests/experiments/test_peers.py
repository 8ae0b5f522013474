"""The baselines that are written here, against exact answers."""

import math

import numpy as np
import pytest

torch = pytest.importorskip("torch", reason="the peers extra is not installed")

from experiments.peers import authors, diffusion_ts, pad_ts, tider  # noqa: E402
from experiments.peers.denoising import Schedule  # noqa: E402
from experiments.peers.networks import Peer  # noqa: E402


def waves(rows):
    angles = np.arange(rows)[:, None] * 2 * np.pi / 56
    return (np.sin(angles) * [1, -1, 0.5] + np.cos(angles) * [0, 0.5, 1]).astype(np.float32)


def masked():
    rows, lengths = waves(160), np.array([100, 60])
    splits = {"train": rows, "train_lengths": lengths, "validation": rows, "validation_lengths": lengths}
    return splits | {"test": rows[:32].reshape(2, 16, 3)}


def test_stepping_back_with_the_true_noise_returns_the_clean_window():
    schedule, clean, noisy = Schedule.cosine(20), torch.from_numpy(waves(8)[None]), torch.ones(1, 8, 3)
    for level in torch.arange(20).flip(0)[:, None]:
        noisy = schedule.step_back(noisy, level, schedule.noise_in(noisy, level, clean))
    np.testing.assert_allclose(noisy, clean, atol=1e-4)


def test_the_season_keeps_the_largest_waves():
    angles = torch.arange(24)[None, :, None] * 2 * math.pi / 24
    largest = 3 * torch.sin(2 * angles) + 2 * torch.cos(5 * angles)
    np.testing.assert_allclose(diffusion_ts.strongest_waves(9 + largest + torch.sin(7 * angles)), largest, atol=1e-4)


def test_correlations_and_their_discrepancy():
    windows = waves(32).reshape(2, 16, 3)
    found = pad_ts.correlations(torch.from_numpy(windows))
    np.testing.assert_allclose(found[1], np.corrcoef(windows[1].T)[np.triu_indices(3, 1)], atol=1e-5)
    assert abs(pad_ts.discrepancy(found, found.flip(0))) < 1e-5 < pad_ts.discrepancy(found, -found)


def test_tider_fills_gaps_in_waves():
    truth = waves(336).reshape(7, 48, 3)
    hidden = np.random.default_rng(0).random(truth.shape) < 0.3
    assert np.abs(tider.fill(np.where(hidden, np.nan, truth), 1, math.inf) - truth)[hidden].mean() < 0.1


def test_the_next_window_stays_within_its_series():
    numbered = masked() | {"train": np.tile(np.arange(160.0)[:, None], 3)}
    batch = Peer("MTSCI", numbered, 1, True)._crops("train", 0, 64)
    beyond = np.where(batch.truth < 100, 100, 160) <= batch.truth + 16
    np.testing.assert_array_equal(batch.following, np.where(beyond, np.nan, batch.truth + 16))


@pytest.mark.parametrize("name", ["TIDER", "PaD-TS"])
def test_at_the_authors_settings_the_test_values_reach_no_fill(name):
    shown = np.where(np.arange(16)[:, None] % 3, masked()["test"], np.nan)
    usual, moved = (authors.trained(name, masked() | {"test": masked()["test"] + by}, 1, 1, 1)(shown) for by in (0, 5))
    np.testing.assert_array_equal(usual, moved)

"""Exported splits and masks, and the scoring of predictions from elsewhere."""

import sys

import numpy as np
import pandas as pd
import pytest
from builders import tiny_config

from experiments.paper import exchange
from procti_jax import ProctiError


@pytest.fixture
def command(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["exchange", *map(str, arguments)])
        exchange.main()
        return capsys.readouterr().out

    return run


@pytest.fixture(scope="module")
def masked():
    return exchange.export(tiny_config())


@pytest.mark.trains("paper")
def test_outside_predictions_meet_the_launchers_cells(masked, finished):
    launched = pd.read_csv(finished("paper") / "metrics.csv").set_index(["method", "mask"])[["mae", "crps", "cells"]]
    zeros = {scenario: np.nan_to_num(shown) for scenario, shown in exchange.inputs(masked).items()}
    scored = exchange.score(masked, zeros, "mean").set_index(["method", "mask"])[launched.columns]
    np.testing.assert_allclose(scored, launched.loc[scored.index], rtol=1e-5)


def test_a_mask_may_have_any_name():
    test = np.arange(8.0).reshape(1, 8, 1)
    rows = exchange.score({"test": test, "keep_mine": test % 4 != 1}, {"mine": test + 1}, "yours")
    assert rows[["mask", "level", "mae"]].values.tolist() == [["mine", 0.25, 1], ["mine", 0.25, 0]]


def test_draws_from_a_file_are_scored_exactly(command, tmp_path):
    command("export", "regimes", tmp_path / "masked")
    truth = np.load(tmp_path / "masked")["test"]
    np.savez(tmp_path / "mine.npz", drop_1=[truth - 1, truth + 1])
    assert "| yours | drop | 1.0000 | 0.0000 | 0.0000 | 0.5000 |" in command(
        "score", tmp_path / "masked", tmp_path / "mine.npz"
    )


@pytest.mark.parametrize(
    ("predictions", "message"),
    [
        ({}, "Name each"),
        ({"arr_0": np.zeros((5, 16, 4))}, "Name each"),
        ({"drop_1": np.zeros((5, 4, 16))}, "shaped"),
        ({"drop_1": np.full((5, 16, 4), "1")}, "shaped"),
        ({"drop_1": np.full((5, 16, 4), np.nan)}, "finite"),
        ({"drop_1": np.zeros((0, 5, 16, 4))}, "finite"),
    ],
)
def test_unusable_predictions_are_refused(masked, predictions, message):
    with pytest.raises(ProctiError, match=message):
        exchange.score(masked, predictions, "mine")


def test_only_whole_files_of_plain_arrays_are_read(command, tmp_path):
    np.savez(tmp_path / "pickled.npz", test=np.array([{}]))
    np.save(tmp_path / "single.npy", np.zeros(3))
    (tmp_path / "cut.npz").write_bytes((tmp_path / "pickled.npz").read_bytes()[:60])
    (tmp_path / "empty.npz").touch()
    (tmp_path / "text.csv").write_text("a,b\n1,2\n")
    for path in [*tmp_path.iterdir(), tmp_path / "absent.npz", tmp_path]:
        with pytest.raises(ProctiError, match="Cannot read"):
            command("score", path, path)

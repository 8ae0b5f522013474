"""The weights that come with a clone."""

import shutil

from builders import ROOT

from procti_jax import config, train_and_score


def test_the_shipped_stock_model_scores_a_few_windows_by_its_stored_config(reference, tmp_path):
    workdir = shutil.copytree(ROOT / "pretrained" / "stock", tmp_path / "stock")
    few = {"eval.max_windows": 2, "eval.ratios": (0.1,), "eval.draws": 5, "data.path": str(reference("data/stock"))}
    errors = train_and_score(config.overridden(config.stored(workdir / "config.json"), few), workdir, "eval")
    errors = errors.set_index("method")["mae"]
    # An untrained network scores about as the training mean does.
    assert errors["linear"] < errors["procti"] < 0.7 * errors["mean"]

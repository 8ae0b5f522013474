"""The weights that come with a clone."""

import shutil

from builders import ROOT

from procti_jax import config, train_and_score

SHIPPED = ROOT / "pretrained"


def errors_on_two_windows(name, ratio, reference, folder):
    workdir = shutil.copytree(SHIPPED / name, folder / name)
    few = {"eval.max_windows": 2, "eval.ratios": (ratio,), "eval.draws": 5, "data.path": str(reference(f"data/{name}"))}
    rows = train_and_score(config.overridden(config.stored(workdir / "config.json"), few), workdir, "eval")
    return rows.query("mask == 'markov'").set_index("method")["mae"]


def test_the_shipped_stock_model_scores_a_few_windows_by_its_stored_config(reference, tmp_path):
    errors = errors_on_two_windows("stock", 0.1, reference, tmp_path)
    # An untrained network scores about as the training mean does.
    assert errors["linear"] < errors["procti"] < 0.7 * errors["mean"]


def test_the_shipped_weights_take_at_most_30_mb():
    assert 0 < sum(path.stat().st_size for path in SHIPPED.rglob("*") if path.is_file()) <= 30e6

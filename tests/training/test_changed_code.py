"""A researcher's change to the model shows in what the launcher trains, samples and reports."""

import shutil

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from builders import tiny_config

from procti_jax import ProctiError, config, load_model, nn, train_and_score
from procti_jax.evaluation import results, scoring
from procti_jax.inference import checkpoints
from procti_jax.inference.trained import Model
from procti_jax.models.recipe import Loss

pytestmark = pytest.mark.trains("paper")


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished("paper"), tmp_path / "copy")


def error_of(rows):
    return rows.query("method == 'procti'")["mae"].mean()


def head_of(workdir):
    return load_model(workdir).variables["params"]["head"]["out"]


def unused_config(epochs):
    """The epochs do nothing here, but keep JAX from reusing a program that was traced before the change."""
    return config.overridden(tiny_config(), {"train.epochs": epochs})


def test_a_changed_loss_is_what_is_trained_and_then_sampled(finished, tmp_path, monkeypatch):
    def pull_the_bias_down(model, variables, *_, **__):
        return Loss(*[variables["params"]["head"]["out"]["bias"].sum()] * 2, {})

    # That run is trained on first use, which must come before the loss is changed.
    unchanged = finished("paper")
    monkeypatch.setattr("procti_jax.models.paper.recipe.losses", pull_the_bias_down)
    rows = train_and_score(unused_config(1), tmp_path)
    # Under a constant gradient, each of Adam's steps is as long as the learning rate.
    earlier = checkpoints.read(tmp_path / "seed_1" / "checkpoints" / "8").arrays["variables"]["params"]["head"]["out"]
    np.testing.assert_allclose(head_of(tmp_path)["bias"], earlier["bias"] - 4e-3, atol=1e-6)
    assert not head_of(tmp_path)["kernel"].any() and head_of(unchanged)["kernel"].all()
    assert error_of(rows) != pytest.approx(error_of(results.read(unchanged)), rel=1e-3)


def test_an_overridden_denoiser_is_what_is_trained_and_sampled(tmp_path, monkeypatch):
    class SureOfSeven(nn.ProCTI):
        def denoise(self, context, noisy, step, maps=None, training=False):
            share = jnp.asarray(self.schedule.signal_share)[step, None, None]
            return (
                0 * super().denoise(context, noisy, step, maps, training)
                + (noisy - 7 * share**0.5) / (1 - share) ** 0.5
            )

    monkeypatch.setattr("procti_jax.models.paper.recipe.ProCTI", SureOfSeven)
    changed = config.overridden(tiny_config(), {"diffusion.steps": 5, "diffusion.schedule": "cosine"})
    ours = train_and_score(changed, tmp_path).query("method == 'procti'")
    assert not head_of(tmp_path)["kernel"].any()
    assert (ours["pi90_width"] < 1e-3).all() and ours["mae"].between(6, 8).all()
    assert load_model(tmp_path).recipe.network.schedule == nn.Schedule(5, "cosine")


@pytest.fixture
def scored(monkeypatch):
    """Counts the masks that are scored, and stops at the one that `scored.stop_at` names."""

    class Masks:
        count, stop_at = 0, None

    def counting(*arguments, original=scoring._score_scenario):
        Masks.count += 1
        if Masks.count == Masks.stop_at:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(scoring, "_score_scenario", counting)
    return Masks


def test_a_finished_scoring_is_never_reused(copy, scored):
    train_and_score(tiny_config(), copy, "eval")
    assert scored.count == 2


@pytest.mark.parametrize(("edited", "masks_left"), [(False, 1), (True, 2)])
def test_an_interrupted_scoring_resumes_only_with_the_same_code(edited, masks_left, copy, scored, monkeypatch):
    expected, scored.stop_at = (copy / "metrics.csv").read_bytes(), 2
    with pytest.raises(KeyboardInterrupt):
        train_and_score(tiny_config(), copy, "eval")
    if edited:
        monkeypatch.setattr(scoring, "code_digest", lambda: "other")
    train_and_score(tiny_config(), copy, "eval")
    assert scored.count == 2 + masks_left and (copy / "metrics.csv").read_bytes() == expected


def test_any_edit_to_the_package_changes_its_digest(tmp_path, monkeypatch):
    monkeypatch.setattr("procti_jax.runtime.source.__file__", str(tmp_path / "runtime" / "source.py"))
    (source := tmp_path / "models" / "diffusion.py").parent.mkdir()
    digests = [source.write_text(text) and scoring.code_digest.__wrapped__() for text in ("a = 1", "a = 2", "a = 1")]
    assert digests[0] == digests[2] != digests[1]


def test_scoring_one_split_or_seed_keeps_the_other_rows(copy):
    first = results.read(copy)
    results.add(copy, first.assign(seed=2, mae=first["mae"] + 2))
    validation = train_and_score(config.overridden(tiny_config(), {"eval.split": "validation"}), copy, "eval")
    train_and_score(tiny_config(), copy, "eval")
    rows = results.read(copy)
    assert rows.groupby(["split", "seed"]).size().to_dict() == {("test", 1): 10, ("test", 2): 10, ("validation", 1): 10}
    means = pd.read_csv(copy / "summary.csv").query("method == 'procti'").groupby("split")["mae"].mean()
    assert means.tolist() == pytest.approx([error_of(first) + 1, error_of(validation)])


def test_more_training_drops_the_scores_of_the_earlier_weights(copy):
    results.add(copy, results.read(copy).assign(seed=2))
    shutil.rmtree(copy / "seed_1" / "checkpoints" / "12")
    train_and_score(tiny_config(), copy, "train")
    assert set(results.read(copy)["seed"]) == {2}


@pytest.mark.parametrize("recipe", ["paper", "fast"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda layers: layers.update(extra={"kernel": np.ones(2)}), "it does not use '.*extra/kernel'"),
        (lambda layers: layers.popitem(), "the checkpoint lacks"),
        (lambda layers: layers["input"].update(kernel=np.ones(2)), "other shapes for '.*input/kernel'"),
    ],
)
def test_a_checkpoint_that_does_not_fit_its_network_is_refused(recipe, change, message, finished):
    checkpoint = checkpoints.read(finished(recipe) / "seed_1" / "checkpoints" / "12")
    params = checkpoint.arrays["variables"]["params"]
    change(params.get("denoiser", params))
    with pytest.raises(ProctiError, match=f"does not fit the network: .*{message}"):
        Model.from_checkpoint(checkpoint)

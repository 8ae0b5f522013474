"""A subclass is sampled as it was trained, set from the command line, and noticed when its code changes."""

import importlib
import logging
import shutil
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from builders import finish, four_sensors, launcher, random_windows, tiny_config

from procti_jax import Imputer, ProctiError, config, load_model, nn, train_and_score
from procti_jax.models.paper import algorithms, reuse
from procti_jax.models.registry import make_recipe
from procti_jax.training.warm_start import started_from

pytestmark = pytest.mark.trains("paper")
KEY, WINDOWS = jax.random.key(0), random_windows(2, 16, 4)[1]


class GuidedByStream(nn.Block):
    def __call__(self, stream, step, guide, side, maps, training):
        return super().__call__(stream, step, guide + stream, side, maps, training)


class Squashed(nn.TimeAttention):
    def mix(self, guide, values, training):
        return super().mix(guide, jnp.tanh(values), training)


class SquashedBlock(nn.Block):
    time_attention_class = Squashed


class WithGuidedBlock(nn.ProCTI):
    block_class = GuidedByStream


class WithSquashedBlock(nn.ProCTI):
    block_class = SquashedBlock


class Reweighted(nn.ProCTI):
    gain: float = 1.0
    tax: float = 0.0

    def step_weight(self, step):
        return self.gain * jnp.ones(step.shape)

    def penalty(self, context):
        return self.tax * context.retrieval.weights.sum(axis=-1)


def built(kind, recipe="paper", **fields):
    settings = {f"model.{name}": value for name, value in fields.items()}
    own = config.overridden(tiny_config(recipe), {"model.network": f"{kind.__module__}:{kind.__name__}"} | settings)
    model, generator = make_recipe(own, 4).network, np.random.default_rng(0)
    variables = nn.init(model, KEY, WINDOWS)
    shaken = jax.tree.map(lambda leaf: leaf + 0.3 * generator.standard_normal(leaf.shape, "f"), variables["params"])
    return model, variables | {"params": shaken}


@pytest.mark.parametrize("kind", [nn.ProCTI, WithGuidedBlock, WithSquashedBlock])
def test_what_is_sampled_is_what_the_whole_network_gives(kind):
    model, variables = built(kind)

    @jax.jit
    def both():
        def noise(draw, index):
            return jax.random.normal(jax.random.fold_in(KEY, index), WINDOWS.values.shape)

        context = algorithms.condition(model, variables, WINDOWS)
        assert reuse.maps_are_exact(model, variables, context) == (kind is nn.ProCTI)
        plain = model.draw(lambda *inputs: model.apply(variables, WINDOWS, *inputs), lambda index: noise(0, index), 3)
        return algorithms.reverse_process(model, variables, context, noise, 1, 3)[0], plain

    np.testing.assert_allclose(*both(), rtol=1e-3, atol=1e-3)


def test_a_subclass_weights_the_steps_and_adds_a_term_on_the_prototypes():
    loss = jax.jit(lambda model, variables: nn.loss(model, variables, KEY, WINDOWS)[0], static_argnums=0)
    usual, changed = (float(loss(*built(Reweighted, **fields))) for fields in ({}, {"gain": "3", "tax": 0.5}))
    assert changed == pytest.approx(3 * usual + 0.5, rel=1e-5)
    with pytest.raises(ProctiError, match="no field 'gian'. Its own fields are 'gain', 'tax'"):
        built(Reweighted, gian=2)


@pytest.fixture
def edited(tmp_path, monkeypatch):
    """Writes the user's module, and gives a config that names its network."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("procti_jax.inference.held_out._FEWEST_WINDOWS", 64)

    def write(power=2, noise=1.0, remark=""):
        (tmp_path / "mine.py").write_text(
            f"from procti_jax import nn\nclass Mine(nn.ProCTI):  # {remark}\n"
            f"    def error(self, predicted, target): return abs(predicted - target) ** {power}\n"
            f"    def draw(self, denoiser, noise, steps): return {noise} * super().draw(denoiser, noise, steps)\n"
        )
        # As in a new process.
        sys.modules.pop("mine", None)
        importlib.invalidate_caches()
        importlib.import_module("procti_jax.inference.behaviour")._sources.cache_clear()
        settings = {"model.network": "mine:Mine", "eval.calibrate": True, "eval.sampling_steps": 3, "eval.drops": ()}
        return config.overridden(tiny_config(), settings | {"eval.max_windows": 20, "eval.draws": 20})

    yield write
    sys.modules.pop("mine", None)


@pytest.mark.watches_code
def test_weights_and_calibrations_notice_when_their_code_behaves_otherwise(edited, tmp_path, caplog):
    run = tmp_path / "run"
    first = train_and_score(edited(), run).iloc[0]
    assert len(train_and_score(edited(remark="Only a comment is new."), run, "train")) == 0
    with caplog.at_level(logging.INFO, "procti_jax"):
        narrow = train_and_score(edited(noise=0.3), run, "eval").iloc[0]
    assert "The sampler has changed" in caplog.text and narrow["pi90_coverage"] > 0.8
    assert "changed_code" in narrow["scoring"] and "changed_code" not in first["scoring"]
    own = edited(power=1)
    for mode in (None, "eval"):
        with pytest.raises(ProctiError, match="its loss now gives other numbers, and 'mine.py' changed"):
            train_and_score(own, run, mode)
    assert train_and_score(own, run, accept_changed_code=True).iloc[0]["mae"] == first["mae"]

    table = four_sensors(32).set_axis(list("abcd"), axis=1)
    with pytest.raises(ProctiError, match="network='mine:Mine'"):
        Imputer.load(run)
    assert Imputer.load(run, network="mine:Mine").impute(table).filled.notna().all(axis=None)


def test_a_subclasss_fields_are_set_from_the_command_line(tmp_path):
    (tmp_path / "own.py").write_text("from procti_jax import nn\nclass Own(nn.ProCTI):\n    gain: float = 1.0\n")
    flags = f"--workdir={tmp_path}/run", "--config.model.network=own:Own", "--config.model.gian=2"
    _, err = finish(launcher(*flags, prefix=("env", f"--chdir={tmp_path}")), code=2)
    assert "Own has no field 'gian'. Its own fields are 'gain'" in err


def test_a_run_starts_from_the_weights_of_another(finished, tmp_path):
    source = shutil.copytree(finished("paper"), tmp_path / "source")
    own = config.overridden(tiny_config(), {"train.start_from": str(source)})
    train_and_score(own, tmp_path / "run", "train")
    earlier, later = (
        load_model(run).variables["params"]["head"]["out"]["kernel"] for run in (source, tmp_path / "run")
    )
    # From zero it would end where the first run did.
    assert np.abs(later).sum() > 1.5 * np.abs(earlier).sum()


def test_weights_that_do_not_fit_start_afresh_and_are_named(finished, caplog):
    def fresh(own):
        return nn.init(make_recipe(own, 5).network, KEY, random_windows(1, 16, 5)[1])

    own, theirs = fresh(tiny_config()), load_model(finished("paper")).variables["params"]
    params = started_from(str(finished("paper")), 7, own)["params"]
    np.testing.assert_array_equal(params["head"]["out"]["kernel"], theirs["head"]["out"]["kernel"])
    np.testing.assert_array_equal(params["side"]["feature_embedding"], own["params"]["side"]["feature_embedding"])
    assert "'side/feature_embedding'" in caplog.text and "head" not in caplog.text
    with pytest.raises(ProctiError, match="holds no trained network"):
        started_from(str(finished("paper") / "none"), 1, own)
    with pytest.raises(ProctiError, match="same recipe and sizes"):
        started_from(str(finished("paper")), 1, {"params": pd.Series(np.zeros(3), list("xyz")).to_dict()})

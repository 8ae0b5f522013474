"""Where the paper's model loses on records with many natural gaps, and how much of that the gaps cause.

In training, a cell that was never measured enters the denoiser as noise around zero, and no loss is taken on it. In
sampling it is filled like any other, so the denoiser meets inputs that it was not trained on. Holding those cells as in
training measures the cost. It is no way to fill a table, since those are the very cells that a user wants.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from ml_collections import ConfigDict

from experiments.harness import records, runs, study, workers
from procti_jax.data.series import Series
from procti_jax.data.windows import Signal, Windows
from procti_jax.inference import simple_fills
from procti_jax.models.paper import algorithms, diffusion
from procti_jax.models.paper.recipe import PaperRecipe
from procti_jax.models.recipe import Variables

_MASKS = {"eval.split": "validation", "eval.ratios": (0.3,), "eval.drops": ()}
_FEW_DRAWS = 5


def feature_groups(train: Series) -> dict[str, Bool[np.ndarray, " feature"]]:
    """A constant feature varies within no series. One that is often measured has a value in most rows."""
    by_series = pd.DataFrame(train.values).groupby(np.repeat(np.arange(len(train.lengths)), train.lengths))
    constant = ~(by_series.max() > by_series.min()).any().to_numpy()
    often = np.isnan(train.values).mean(axis=0) < 1 / 2
    groups = {"constant": constant, "often measured": often & ~constant, "seldom measured": ~often & ~constant}
    return groups | {"all": np.ones_like(constant)}


def holding(
    schedule: diffusion.Schedule,
    denoiser: diffusion.Denoise,
    held: Bool[Array, "window step feature"],
    key: PRNGKeyArray,
) -> diffusion.Denoise:
    """The same denoiser, shown in the `held` cells what training shows it in a natural gap: noise around zero."""
    noise_deviation = jnp.asarray(np.sqrt(1 - schedule.signal_share), jnp.float32)

    def denoise(noisy: Signal, step: Array) -> Signal:
        noise = jax.random.normal(jax.random.fold_in(key, step[0]), held.shape)
        return denoiser(jnp.where(held, noise_deviation[step[0]] * noise, noisy), step)

    return denoise


@partial(jax.jit, static_argnums=(0, 1))
def sample_holding(
    recipe: PaperRecipe,
    draws: int,
    variables: Variables,
    key: PRNGKeyArray,
    shown: Windows,
    held: Bool[Array, "window step feature"],
) -> Float[Array, "draw window step feature"]:
    """Algorithm 2, except that the denoiser sees noise around zero in the `held` cells."""
    context, maps = algorithms.condition(recipe.network, variables, shown)

    def denoiser(noisy: Signal, step: Array) -> Any:
        return recipe.network.apply(variables, context, noisy, step, maps, method="denoise")

    def draw(key: PRNGKeyArray) -> Signal:
        sampler_key, held_key = jax.random.split(key)

        def noise(index: Array) -> Signal:
            return jax.random.normal(jax.random.fold_in(sampler_key, index), held.shape)

        schedule = recipe.network.schedule
        return schedule.sample(holding(schedule, denoiser, held, held_key), noise, recipe.sampling_steps)

    return jax.lax.map(draw, jax.random.split(key, draws))


def measure(flags: study.Flags, config: ConfigDict) -> pd.DataFrame:
    run = runs.Run.of(flags, config)
    model, truth, keep = run.model.with_config(config), run.windows, run.masked.scenarios[0].keep
    shown, targets, unmeasured = truth.hide(keep), truth.targets(keep), ~truth.visible
    sample = partial(sample_holding, model.recipe, config.eval.draws, model.variables)
    keys = jax.random.split(jax.random.key(run.seed), len(keep))
    estimates = {("linear", 1): simple_fills.linear(shown)}
    for method, held in {"procti": np.zeros_like(unmeasured), "procti, natural gaps held": unmeasured}.items():
        by_window = [sample(key, shown.take(np.array([at])), held[[at]]) for at, key in enumerate(keys)]
        draws = np.concatenate(by_window, axis=1)
        for count in (min(_FEW_DRAWS, len(draws)), len(draws)):
            estimates[method, count] = np.median(draws[:count], axis=0)
    rows = [
        {"split": config.eval.split, "method": method, "draws": count, "features": group}
        | {"mae": np.abs(estimate - truth.values)[cells].mean(), "cells": cells.sum()}
        for group, members in feature_groups(run.splits.train).items()
        if (cells := targets & members).any()
        for (method, count), estimate in estimates.items()
    ]
    rows += [linear_on_test(flags, config, protocol) for protocol in ("measured", "published")]
    labels = runs.trained_labels(flags, config) | {"seed": run.seed}
    return pd.DataFrame(rows).assign(**labels)


def linear_on_test(flags: study.Flags, config: ConfigDict, protocol: str) -> dict[str, Any]:
    """Linear interpolation's mean MAE over the four ratios on every test window, to show how hard a protocol is."""
    (seed,) = config.seeds
    whole = study.config_for(flags, f"{config.data.name}:{protocol}", seed, {"eval.drops": ()})
    whole.eval.max_windows = 0
    rows = runs.linear_scores(whole).query("mask == 'markov'")
    labels = {"split": f"test, {protocol}", "method": "linear", "draws": 1, "features": "all"}
    return labels | {"mae": rows["mae"].mean(), "cells": rows["cells"].sum()}


def table(rows: pd.DataFrame) -> pd.DataFrame:
    lines = []
    for (*identity, split, group), part in rows.groupby([*records.RUN, "split", "features"], sort=False):
        errors = part.groupby(["method", "draws"], sort=False)["mae"].mean()
        lines.append(
            records.describe(*identity)
            | {"split": split, "features": group, "cells": int(part["cells"].mean())}
            | {
                method if method == "linear" else f"{method}, {draws} draws": mae
                for (method, draws), mae in errors.items()
            }
        )
    return pd.DataFrame(lines)


def main() -> None:
    parser = study.parser(__doc__, ("physionet",), seeds=1, recipes=("paper",))
    parser.add_argument("--sampling-steps", type=int, default=10)
    flags = parser.parse_args()
    configs = study.configs_for(flags, _MASKS | {"eval.sampling_steps": flags.sampling_steps})
    batches = workers.each(flags, measure, [(config,) for config in configs])
    print(records.markdown(table(records.record(flags.results, "natural_gaps", batches, [*records.RUN, "seed"]))))


if __name__ == "__main__":
    study.launch(main)

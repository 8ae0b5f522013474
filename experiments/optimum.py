"""On generated regimes, the model's error beside the two known optima: regime inferred, and regime known."""

import numpy as np
import pandas as pd
from ml_collections import ConfigDict
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from experiments import study
from procti_jax import load_model
from procti_jax.data import regimes
from procti_jax.evaluation import baselines, scoring, trials
from procti_jax.fitted import Model


def against_optima(model: Model, config: ConfigDict, seed: int) -> study.Frame:
    """The optima are posterior means: exactly the best in RMSE, and in MAE once the regime is clear."""
    mixture, scaler = regimes.mixture(config.data.window), model.scaler
    splits, regime_of = regimes.generate(mixture, seed)
    exam = trials.make_exam(config, splits, scaler, seed)
    truth = regime_of[exam.spans[:, 0] // config.data.window]
    rows = []
    for trial in exam.trials:
        errors, weights, regime = [], [], iter(truth)
        for answer in scoring.answers(model, config, exam, trial, seed):
            posteriors = list(map(mixture.posterior, scaler.unscale(answer.shown.values), answer.shown.visible))
            optima = np.array([(np.tensordot(odds, means, 1), means[next(regime)]) for odds, means in posteriors])
            fills = [
                answer.prediction.centre,
                baselines.linear(answer.shown),
                *((optima - scaler.mean) / scaler.deviation).swapaxes(0, 1),
            ]
            errors.append((np.array(fills) - answer.truth.values)[:, answer.targets])
            weights.append(answer.prediction.prototype_weights)
        recovered = _recovered(np.concatenate(weights), truth)
        for method, error in zip(
            ("procti", "linear", "regime inferred", "regime known"), np.hstack(errors), strict=True
        ):
            figures = {"mae": np.abs(error).mean(), "rmse": np.sqrt((error**2).mean())}
            figures["regime_from_attention"] = recovered if method == "procti" else np.nan
            rows.append({"seed": seed, "mask": trial.mask, "level": trial.level, "method": method, **figures})
    return pd.DataFrame(rows)


def _recovered(weights: np.ndarray, regime: np.ndarray) -> float:
    """How often a linear read-out of the attention names the regime, cross-validated; chance is a quarter."""
    if np.bincount(regime).min() < 5:
        return np.nan
    return cross_val_score(make_pipeline(StandardScaler(), LogisticRegression(max_iter=500)), weights, regime).mean()


def main() -> None:
    flags = study.parser(__doc__, datasets=("regimes",)).parse_args()
    if flags.datasets:
        config = study.config_for(flags, "regimes")
        size = study.run(flags, config)["size"].iloc[0]
        rows = pd.concat(
            against_optima(load_model(study.workdir_for(flags, config), seed), config, seed) for seed in config.seeds
        )
        study.record(flags.results, "optimum", rows.assign(recipe=flags.recipe, size=size), ["recipe", "size"])
    rows, index = pd.read_csv(flags.results / "optimum.csv"), ["recipe", "size", "mask", "level"]
    table = rows.pivot_table("mae", index, "method", sort=False)
    for metric in ("mae", "rmse"):
        means = rows.pivot_table(metric, index, "method", sort=False)
        table[f"{metric.upper()} over optimum"] = means["procti"] / means["regime inferred"]
    table["regime from attention"] = rows.groupby(index)["regime_from_attention"].mean()
    print(study.markdown(table.reset_index()))


if __name__ == "__main__":
    study.launch(main)

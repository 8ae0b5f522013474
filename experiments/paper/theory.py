"""On generated regimes, the error with and without prototypes beside both known optima.

In `regimes` the four regimes differ, and in `regimes-alike` they do not. The regime tells something beyond the
visible cells exactly where knowing it beats inferring it.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from ml_collections import ConfigDict
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from experiments.harness import records, runs, study, workers
from procti_jax.datasets import benchmarks, regimes
from procti_jax.evaluation import scoring
from procti_jax.inference import simple_fills

_FOLDS = 5
_OPTIMA = ["inferred", "known"]


def measure(flags: study.Flags, config: ConfigDict) -> pd.DataFrame:
    """The optima are posterior means: exactly the best in RMSE, and in MAE once the regime is clear."""
    model, _, masked, seed = runs.Run.of(flags, config)
    mixture, scaler = (
        regimes.mixture(config.data.window, informative=benchmarks.REGIMES[config.data.name]),
        model.scaler,
    )
    truth = regimes.generate(mixture, seed)[1][masked.spans[:, 0] // config.data.window]
    rows = []
    for scenario in masked.scenarios:
        errors, weights, regime = [], [], iter(truth)
        for answer in scoring.predictions(model, config, masked, scenario, seed):
            posteriors = map(mixture.posterior, scaler.unscale(answer.shown.values), answer.shown.visible)
            optima = np.array([(np.tensordot(odds, means, 1), means[next(regime)]) for odds, means in posteriors])
            optima = ((optima - scaler.mean) / scaler.deviation).swapaxes(0, 1)
            fills = np.array([answer.prediction.centre, simple_fills.linear(answer.shown), *optima])
            errors.append((fills - answer.truth.values)[:, answer.targets])
            weights.append(answer.prediction.prototype_weights)
        for method, error in zip((config.model.variant, "linear", *_OPTIMA), np.hstack(errors), strict=True):
            figures = {"mae": np.abs(error).mean(), "rmse": np.sqrt((error**2).mean())}
            figures["regime_from_attention"] = _recovered(np.concatenate(weights), truth) if method == "E" else np.nan
            rows.append({"seed": seed, "mask": scenario.mask, "level": scenario.level, "method": method, **figures})
    return pd.DataFrame(rows).assign(**study.labels(flags, config))


def _recovered(weights: Float[np.ndarray, "window prototype"], regime: Int[np.ndarray, " window"]) -> float:
    """How often a linear read-out of the attention names the regime, cross-validated; chance is a quarter."""
    if np.bincount(regime).min() < _FOLDS:
        return np.nan
    readout = make_pipeline(StandardScaler(), LogisticRegression(max_iter=500))
    return cross_val_score(readout, weights, regime, cv=_FOLDS).mean()


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """A and E are compared on the seeds that both have."""
    lines = []
    for (*run, mask, level), cell in rows.groupby([*records.RUN, "mask", "level"], sort=False):
        by_seed = cell.pivot_table("mae", "seed", "method").reindex(columns=["E", "A", *_OPTIMA, "linear"])
        means, both = by_seed.mean(), by_seed[["E", "A"]].dropna()
        lines.append(
            records.describe(*run)
            | {"mask": f"{mask} {level:g}", **means.drop("A"), "E / inferred": means["E"] / means["inferred"]}
            | {"E / A": (both["E"] / both["A"]).mean(), "regime read": cell["regime_from_attention"].mean()}
        )
    return pd.DataFrame(lines)


def main() -> None:
    parser = study.parser(__doc__, datasets=tuple(benchmarks.REGIMES))
    parser.add_argument("--variants", nargs="+", choices=("E", "A"), default=["E", "A"])
    flags = parser.parse_args()
    if unknown := set(flags.datasets) - set(benchmarks.REGIMES):
        parser.error(f"No optimum is known for {min(unknown)}. Choose from: {', '.join(benchmarks.REGIMES)}.")
    jobs = [
        (study.config_for(flags, "regimes", seed, {"data.name": name, "model.variant": kind, "eval.drops": (1, 2, 3)}),)
        for name in flags.datasets
        for kind in flags.variants
        for seed in range(1, flags.seeds + 1)
    ]
    rows = records.record(flags.results, "theory", workers.each(flags, measure, jobs), [*records.RUN, "seed", "method"])
    print(records.markdown(table(rows)))


if __name__ == "__main__":
    study.launch(main)

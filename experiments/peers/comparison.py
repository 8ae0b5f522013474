"""`fast` beside other methods, on the same splits, masks and cells. Needs `pip install ".[peers]"`.

Each peer trains for as long as `fast` took, compiling included. Diffusion samples too slowly for a whole test split on
a CPU, so every method is also scored on a few windows, and the diffusion models on those alone.
"""

import time
from functools import partial

import pandas as pd
from matplotlib.figure import Figure
from ml_collections import ConfigDict

from experiments.harness import quoted, records, runs, study, workers
from experiments.paper import exchange
from procti_jax import ProctiError
from procti_jax.evaluation import style

FROM_PYPOTS = ("CSDI", "BRITS", "SAITS", "iTransformer", "SCINet")
PEERS = (*FROM_PYPOTS, "TIDER", "MTSCI", "Diffusion-TS", "PaD-TS")
_SAMPLERS = ("CSDI", "MTSCI", "Diffusion-TS", "PaD-TS")
_FEW = 6
_COLUMNS = ["windows", "method", "mask", "level", "mae", "rmse", "crps", "cells", "train_seconds"]


def _train_and_score(config: ConfigDict, few: ConfigDict, name: str, seconds: float) -> pd.DataFrame:
    from experiments.peers import tider
    from experiments.peers.networks import Peer

    exported, (seed,) = {"all": exchange.export(config), "few": exchange.export(few)}, config.seeds
    if name == "TIDER":
        # It learns anew from each scenario's windows, so the scenarios share the time.
        fill, steps = partial(tider.fill, seed=seed, seconds=seconds / len(exchange.inputs(exported["all"]))), None
    else:
        peer, began = Peer(name, exported["all"], seed, name in _SAMPLERS), time.monotonic()
        fill, steps, seconds = peer.fill, peer.train(seconds), round(time.monotonic() - began)
    parts = []
    for windows in ("few",) if name in _SAMPLERS else exported:
        fills = {scenario: fill(shown) for scenario, shown in exchange.inputs(exported[windows]).items()}
        parts.append(exchange.score(exported[windows], fills, name).assign(windows=windows))
    rows = pd.concat(parts).query("method != 'linear'")
    return rows.assign(train_seconds=seconds)[_COLUMNS].assign(steps=steps)


def _recorded_seconds(flags: study.Flags, config: ConfigDict) -> float:
    rows = records.record(flags.results, "peers", [], [])
    wanted = study.labels(flags, config) | {"seed": config.seeds[0], "method": "procti"}
    seconds = rows.loc[(rows[list(wanted)] == pd.Series(wanted)).all(axis=1), "train_seconds"]
    if seconds.empty:
        raise ProctiError(f"No run of ours on {config.data.name} is recorded. Leave out --recorded.")
    return float(seconds.iloc[0])


def measure(flags: study.Flags, dataset: str, seed: int, name: str) -> pd.DataFrame:
    config = study.config_for(flags, dataset, seed, {"eval.drops": (1,)})
    few = study.config_for(
        flags, dataset, seed, {"eval.drops": (1,), "eval.max_windows": config.eval.max_windows or _FEW}
    )
    if name == "procti":
        both = pd.concat(
            [runs.score(flags, config).assign(windows="all"), runs.score(flags, few).assign(windows="few")]
        )
        rows = both.query("method in ('procti', 'linear')")[_COLUMNS]
        rows = rows.assign(train_seconds=rows["train_seconds"].where(rows["method"] == "procti", 0))
    else:
        ours = _recorded_seconds(flags, config) if flags.recorded else runs.train(flags, config)
        seconds, kept = flags.time_factor * ours, runs.workdir_for(flags, config)
        path = kept / f"{name}-{flags.time_factor:g}.csv"
        rows = runs.remembered(path, lambda: _train_and_score(config, few, name, seconds))
    return rows.assign(**study.labels(flags, config), seed=seed)


def table(rows: pd.DataFrame) -> pd.DataFrame:
    lines = []
    for (*identity, windows), run in rows.groupby([*records.RUN, "windows"], sort=False):
        for masks, errors in (("ratios", records.mean_over_ratios(run)), ("drop 1", records.one_dropped(run))):
            errors = errors.reindex(["procti", *PEERS, "linear"]).rename({"procti": "ours"})
            line = records.describe(*identity) | {"windows": windows, "masks": masks, **errors}
            lines.append(line | {"over best peer": errors["ours"] / errors[list(PEERS)].min()})
    return pd.DataFrame(lines)


def picture(rows: pd.DataFrame) -> Figure:
    """Each error is divided by linear interpolation's on the same windows, so that CSDI can stand with the rest."""
    sets = rows.groupby(records.RUN, sort=False)
    figure = Figure(figsize=(2 + 3 * len(sets), 3.6), layout="constrained")
    for axes, (identity, run) in zip(figure.subplots(1, len(sets), squeeze=False)[0], sets, strict=True):
        errors = {windows: records.mean_over_ratios(part) for windows, part in run.groupby("windows")}
        ratios = (errors["all"] / errors["all"]["linear"]).combine_first(errors["few"] / errors["few"]["linear"])
        seconds = run.groupby("method")["train_seconds"].mean()
        axes.axhline(1, color=style.SIMPLE, ls="--", lw=1, label="linear interpolation")
        for method, marker in zip(("procti", *PEERS), "*os^vDPX<>", strict=True):
            point = seconds.get(method, []), ratios.get(method, [])
            axes.plot(*point, marker, ms=8, label=method.replace("procti", "ours"))
        axes.set(xlabel="training time, s", xlim=(0, 1.3 * seconds.max() + 1), ylim=(0, None))
        axes.set_title(records.caption(*identity), fontsize=10)
        style.tidy(axes)
    figure.axes[0].set_ylabel("MAE over linear interpolation's")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False, fontsize=8)
    return figure


def main() -> None:
    parser = study.parser(__doc__, ("beijing", "physionet", "weather", "stock"), seeds=1, recipes=("fast",))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--time-factor", type=float, default=1.0, help="the peers' training time, over ours")
    parser.add_argument("--recorded", action="store_true", help="take our scores and time from the CSV")
    flags = parser.parse_args()
    packages = ["pypots"] * bool(set(flags.peers) & set(FROM_PYPOTS)) + ["torch"] * bool(flags.peers)
    study.require(packages if flags.datasets else [])
    seeds, names = range(1, flags.seeds + 1), flags.peers if flags.recorded else ["procti", *flags.peers]
    jobs = [(dataset, seed, name) for dataset in flags.datasets for seed in seeds for name in names]
    identity = [*records.RUN, "seed", "method"]
    rows = records.record(flags.results, "peers", workers.each(flags, measure, jobs), identity, packages)
    style.save(picture(rows), flags.results / "peers.png")
    print(records.markdown(table(rows)))
    print("\nQuoted from the paper, on its own protocol:\n")
    print(records.markdown(quoted.MARKOV.rename(columns=records.title).reset_index(names="method")))

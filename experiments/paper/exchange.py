"""Export a set's splits and masks to an .npz file, and score anyone's predictions against it.

Both files are described in docs/reproducing.md.
"""

import argparse
import re
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from experiments.harness import records, study
from procti_jax import ProctiError
from procti_jax.data.scaling import Scaler
from procti_jax.data.windows import Windows, cut
from procti_jax.evaluation import masking
from procti_jax.evaluation.metrics import ErrorSums
from procti_jax.inference import simple_fills
from procti_jax.run import load_splits
from procti_jax.runtime import atomic

Arrays = Mapping[str, np.ndarray]
_KEEP = "keep_"


def export(config: ConfigDict) -> dict[str, np.ndarray]:
    (seed,) = config.seeds
    splits = load_splits(config.data, seed)
    scaler = Scaler.for_splits(splits)
    exported = masking.mask_windows(config, splits, scaler, seed)
    test = cut(exported.series, exported.spans, config.data.window)
    arrays = {"features": np.array(splits.features), "mean": scaler.mean, "deviation": scaler.deviation}
    for name, series in (("train", splits.train), ("validation", splits.validation)):
        arrays |= {name: scaler.scale(series).values, f"{name}_lengths": series.lengths}
    arrays["test"] = np.where(test.visible, test.values, np.nan)
    return arrays | {f"{_KEEP}{scenario.mask}_{scenario.level:g}": scenario.keep for scenario in exported.scenarios}


def inputs(exported: Arrays) -> dict[str, np.ndarray]:
    """What a method is given in each scenario: the test windows, with NaN in the hidden cells."""
    masks = {name.removeprefix(_KEEP): keep for name, keep in exported.items() if name.startswith(_KEEP)}
    if not masks or "test" not in exported:
        raise ProctiError("The first file holds no test windows and masks. Make it with `exchange export`.")
    return {scenario: np.where(keep, exported["test"], np.nan) for scenario, keep in masks.items()}


def score(exported: Arrays, predictions: Arrays, method: str) -> pd.DataFrame:
    """The method's metrics and linear interpolation's. Draws are scored by their median and sample quantiles."""
    asked, rows = inputs(exported), []
    if not predictions or set(predictions) - set(asked):
        raise ProctiError(f"The predictions are named {list(predictions)}. Name each after a scenario: {list(asked)}.")
    for scenario, predicted in predictions.items():
        shown = asked[scenario]
        if predicted.ndim > 4 or predicted.shape[-3:] != shown.shape or predicted.dtype.kind not in "fiu":
            raise ProctiError(f"{scenario} is {predicted.dtype} {predicted.shape}. Give numbers shaped {shown.shape}.")
        targets = np.isnan(shown) & ~np.isnan(exported["test"])
        truth, draws = exported["test"][targets], predicted.reshape(-1, *shown.shape)[:, targets]
        if not len(draws) or not np.isfinite(draws).all():
            raise ProctiError(f"{scenario} leaves hidden cells without a finite value. Fill every one.")
        ours, linear = ErrorSums(), ErrorSums()
        lower, centre, upper = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
        ours.add(truth, centre, draws, (lower, upper) if len(draws) > 1 else None)
        linear.add(truth, simple_fills.linear(Windows(shown, ~np.isnan(shown), shown, shown))[targets])
        # A mask of the user's own has any name, and the share that it hides for a level.
        named = re.fullmatch(r"(.+)_(\d+(?:\.\d+)?)", scenario)
        mask, level = named.groups() if named else (scenario, targets.sum() / (~np.isnan(exported["test"])).sum())
        for name, error_sums in ((method, ours), ("linear", linear)):
            rows.append({"method": name, "mask": mask, "level": float(level), **error_sums.result()})
    return pd.DataFrame(rows)


def _read(path: Path) -> Arrays:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            return {name: np.asarray(array) for name, array in arrays.items()}
    except (OSError, EOFError, ValueError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        cause = getattr(error, "strerror", None) or "it is not a whole .npz file of plain arrays"
        raise ProctiError(f"Cannot read {path}: {cause}. Write it with numpy.savez.") from error


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.set_defaults(**vars(study.parser(None).parse_args([])))
    commands = parser.add_subparsers(dest="command", required=True)
    exporting, scoring = commands.add_parser("export"), commands.add_parser("score")
    exporting.add_argument("dataset", help="NAME or NAME:published")
    exporting.add_argument("--seed", type=int, default=1)
    for command in (exporting, scoring):
        command.add_argument("file", type=Path, help="the splits and masks")
    scoring.add_argument("predictions", type=Path)
    flags = parser.parse_args()
    if flags.command == "score":
        print(records.markdown(score(_read(flags.file), _read(flags.predictions), "yours"), 4))
        return
    arrays = export(study.config_for(flags, flags.dataset, flags.seed))
    with atomic.replacing(flags.file) as scratch, scratch.open("wb") as handle:
        np.savez_compressed(handle, **arrays)


if __name__ == "__main__":
    study.launch(main)

"""Set several of the launcher's runs side by side, by the settings in which they differ.

python -m procti_jax.compare runs/first runs/second
"""

import argparse
import os
import sys
from collections.abc import Sequence

import pandas as pd

from procti_jax import config as configuration
from procti_jax import stored_config
from procti_jax.errors import ProctiError
from procti_jax.evaluation import results
from procti_jax.runtime.folders import run_folder


def compare_runs(workdirs: Sequence[str | os.PathLike[str]]) -> pd.DataFrame:
    """One row for each run, split and kind of mask.

    Args:
        workdirs: Runs that have been scored.

    Returns:
        The settings that differ, and then the MAE, its deviation over the seeds, the coverage of the 90% intervals and
        the MAE of linear interpolation. Each is a mean over the mask's levels.
    """
    settings, scores = {}, {}
    for workdir in map(str, workdirs):
        settings[workdir] = configuration.flatten(configuration.stored(stored_config.path_of(workdir)))
        if (rows := results.read(run_folder(workdir))).empty:
            raise ProctiError(f"{workdir} has not been scored. Score it with --workdir={workdir} --mode=eval.")
        by_seed = rows.groupby(["method", "split", "mask", "seed"])[["mae", "pi90_coverage"]].mean()
        ours, line = (by_seed.loc[method].groupby(["split", "mask"]) for method in ("procti", "linear"))
        spread = {"mae_std": ours["mae"].std(), "linear": line["mae"].mean(), "seeds": ours.size()}
        scores[workdir] = ours.mean().assign(**spread)[["seeds", "mae", "mae_std", "pi90_coverage", "linear"]]
    table = pd.DataFrame(list(settings.values()), list(settings)).drop(columns="seeds")
    table = table.loc[:, table.nunique() > 1].rename_axis("workdir")
    return table.join(pd.concat(scores, names=["workdir"])).reset_index().sort_values(["split", "mask"], kind="stable")


def as_text(table: pd.DataFrame) -> str:
    """The comparison, for the terminal."""
    return table.to_string(index=False, na_rep="", float_format="{:.4g}".format)


def main() -> None:
    """Print the table of the runs that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workdirs", nargs="+", metavar="WORKDIR")
    try:
        table = compare_runs(parser.parse_args().workdirs)
    except (ProctiError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    print(as_text(table))


if __name__ == "__main__":
    main()

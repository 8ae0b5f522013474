"""Starting a new run from the weights of another, as `train.start_from` asks."""

import logging
from pathlib import Path

from procti_jax.errors import ProctiError
from procti_jax.inference import checkpoints, trees
from procti_jax.inference.trained import checkpoint_folder
from procti_jax.models.recipe import Variables
from procti_jax.runtime.folders import run_folder, seed_folders
from procti_jax.runtime.notices import listed

_log = logging.getLogger(__name__)
# The other collections are measured on the new data.
_LEARNED = ("params", "batch_stats")


def source(workdir: str, seed: int) -> tuple[Path, checkpoints.Checkpoint]:
    """The folder and newest checkpoint of the same seed in that run, or else of its lowest."""
    run = run_folder(workdir)
    for folder in (checkpoint_folder(run, seed).parent, *seed_folders(run)):
        if (checkpoint := checkpoints.read_newest(folder / "checkpoints")) and "variables" in checkpoint.arrays:
            return folder, checkpoint
    raise ProctiError(f"train.start_from is {workdir}, which holds no trained network. Name a run's workdir.")


def started_from(workdir: str, seed: int, fresh: Variables) -> Variables:
    """`fresh`, with every weight that the other run has under the same name and in the same shape."""
    ours, theirs = trees.leaves(fresh), trees.leaves(source(workdir, seed)[1].arrays["variables"])
    learned = [path for path in ours if path[0] in _LEARNED or path[-1] == "bank"]
    taken = {path: theirs[path] for path in learned if path in theirs and theirs[path].shape == ours[path].shape}
    if 2 * len(taken) < len(learned):
        raise ProctiError(
            f"Only {len(taken)} of this network's {len(learned)} arrays of weights fit those of {workdir}. Give it the "
            f"same recipe and sizes, which are in {workdir}/config.json."
        )
    if afresh := ["/".join(path[1:]) for path in learned if path not in taken]:
        _log.warning("These weights do not fit those of %s, and start afresh: %s.", workdir, listed(afresh, 40))
    return trees.of_leaves(ours | taken)

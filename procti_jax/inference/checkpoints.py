"""The saved format: a tree of arrays, and a JSON manifest with notes and a checksum.

The steps of a training run are Orbax checkpoints. Any other model is one `.npz` file, which opens without JAX.
"""

import contextlib
import hashlib
import json
import logging
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from procti_jax import __version__
from procti_jax.errors import ProctiError
from procti_jax.inference import trees
from procti_jax.runtime import atomic
from procti_jax.runtime.folders import is_bucket, plainly_named
from procti_jax.runtime.notices import without_echoes

FORMAT_VERSION = 5
# From this version on the layout is the same. Version 5 has keys in its config that earlier releases do not know.
_PRESENT_LAYOUT = 4
MANIFEST, ARRAYS = "manifest.json", "arrays.npz"
# Where Orbax puts the item "manifest".
_ORBAX_MANIFEST = "manifest/metadata"
_KEPT = 2
_SLACK_BYTES = 2**20

_log = logging.getLogger(__name__)


class Damaged(ProctiError):
    """A checkpoint that is incomplete or fails its checksum."""


class Checkpoint(NamedTuple):
    """The contents of one saved folder."""

    arrays: trees.Tree
    # Anything that JSON can hold.
    notes: dict[str, Any]

    def manifest(self) -> dict[str, Any]:
        """The format's version, the notes, and a checksum of those and the arrays."""
        digest = hashlib.sha256(json.dumps(self.notes, sort_keys=True).encode())
        for path, leaf in trees.leaves(self.arrays).items():
            digest.update(repr((path, leaf.shape)).encode() + leaf.tobytes())
        origin = {"format_version": FORMAT_VERSION, "written_by": __version__}
        return origin | {"notes": self.notes, "sha256": digest.hexdigest()}


def write(folder: Path, checkpoint: Checkpoint) -> None:
    """Save a model without Orbax. The folder is replaced only once the new one is whole."""
    leaves = trees.leaves(checkpoint.arrays)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with atomic.replacing(folder) as scratch:
        scratch.mkdir()
        np.savez(scratch / ARRAYS, allow_pickle=False, **{"/".join(path): leaf for path, leaf in leaves.items()})
        (scratch / MANIFEST).write_text(json.dumps(checkpoint.manifest() | {"paths": list(leaves)}), encoding="utf-8")


@contextlib.contextmanager
def _manager(folder: Path, *, writing: bool) -> Iterator[Any]:
    # Imported here: they take seconds and claim any GPU, and filling a table never needs them.
    import jax
    import orbax.checkpoint as ocp

    # Each host reads for itself and only one writes, so Orbax must not wait for the others.
    host = jax.process_index()
    options = ocp.CheckpointManagerOptions(
        max_to_keep=_KEPT,
        create=False,
        cleanup_tmp_directories=writing,
        enable_async_checkpointing=False,
        multiprocessing_options=ocp.options.MultiprocessingOptions(primary_host=host, active_processes={host}),
    )
    with without_echoes(), plainly_named(folder) as plain, ocp.CheckpointManager(plain, options=options) as manager:
        yield manager


def write_step(folder: Path, step: int, checkpoint: Checkpoint) -> None:
    """Add a checkpoint to a run's folder. Orbax writes it atomically, and only then drops the oldest."""
    from orbax.checkpoint import args

    leaves = trees.leaves(checkpoint.arrays)
    items = {"arrays": args.PyTreeSave(trees.of_leaves(leaves)), "manifest": args.JsonSave(checkpoint.manifest())}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Asked first, because Orbax's background writers are noisy when they fail.
        needed = sum(leaf.nbytes for leaf in leaves.values()) + _SLACK_BYTES
        if not is_bucket(folder) and shutil.disk_usage(folder).free < needed:
            raise OSError("the disk is full")
        with _manager(folder, writing=True) as manager:
            # Anything at this step or later was passed over as damaged; it is set aside, not deleted.
            for damaged in (path for path in _steps(folder) if int(path.name) >= step):
                damaged.rename(damaged.with_name(f"damaged-{damaged.name}-{len(list(folder.iterdir()))}"))
                manager.reload()
            manager.save(step, args=args.Composite(**items), force=True)
    except Exception as error:  # TensorStore reports a full disk as a ValueError, and Orbax may wrap it.
        cause = "the disk is full" if "RESOURCE_EXHAUSTED" in str(error) else str(error).split("[")[0].strip()
        raise atomic.cannot_write(folder, cause) from error


def _arrays(folder: Path, manifest: dict[str, Any]) -> trees.Tree:
    if "paths" in manifest:
        with (folder / ARRAYS).open("rb") as file, np.load(file, allow_pickle=False) as stored:
            return trees.of_leaves({tuple(path): stored["/".join(path)] for path in manifest["paths"]})
    from orbax.checkpoint import args

    with _manager(folder.parent, writing=False) as manager:
        return manager.restore(int(folder.name), args=args.Composite(arrays=args.PyTreeRestore())).arrays


def holds_one(folder: Path) -> bool:
    """Whether a folder is a saved model or one step of a run, whole or not."""
    return (folder / MANIFEST).exists() or (folder / _ORBAX_MANIFEST).exists()


def read(folder: Path) -> Checkpoint:
    """Open a checkpoint of this format version or any earlier one, and verify its checksum."""
    try:
        path = folder / (MANIFEST if (folder / MANIFEST).exists() else _ORBAX_MANIFEST)
        manifest = json.loads(path.read_text(encoding="utf-8"))
        if manifest["format_version"] < _PRESENT_LAYOUT:
            from procti_jax.inference.migration import migrate

            return Checkpoint(*migrate(folder, manifest))
        if manifest["format_version"] <= FORMAT_VERSION:
            checkpoint = Checkpoint(_arrays(folder, manifest), manifest["notes"])
            if checkpoint.manifest()["sha256"] != manifest["sha256"]:
                raise ValueError("its checksum does not match")
            return checkpoint
    except Exception as error:  # Each of NumPy, zipfile, Orbax and TensorStore has errors of its own.
        raise Damaged(
            f"The checkpoint {folder} is damaged ({str(error)[:80]}). Restore it from a copy, or train again in a new "
            "folder."
        ) from error
    raise ProctiError(
        f"{folder} has format version {manifest['format_version']}, and this release reads up to {FORMAT_VERSION}. "
        "Upgrade procti-jax."
    )


def _steps(folder: Path) -> list[Path]:
    """Newest first."""
    return sorted((path for path in folder.glob("*") if path.name.isdigit()), key=lambda path: -int(path.name))


def read_newest(folder: Path) -> Checkpoint | None:
    """The newest checkpoint that is whole, or None if the run has not saved one yet."""
    failures: dict[Path, Damaged] = {}
    for path in _steps(folder):
        try:
            checkpoint = read(path)
        except Damaged as error:
            failures[path] = error
            continue
        for damaged in failures:
            _log.warning("The checkpoint %s is damaged; falling back to step %s.", damaged, path.name)
        return checkpoint
    if failures:
        raise next(iter(failures.values()))
    return None

"""The saved format: a folder with arrays, and a JSON manifest that carries their checksum."""

import functools
import hashlib
import json
import logging
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from procti_jax import __version__
from procti_jax.errors import ProctiError
from procti_jax.runtime import atomic

FORMAT_VERSION = 3
MANIFEST = "manifest.json"
_KEPT = 2
_SLACK_BYTES = 2**20

_log = logging.getLogger(__name__)


class Damaged(ProctiError):
    """A checkpoint that is incomplete or fails its checksum."""


class Checkpoint(NamedTuple):
    """The contents of one saved folder."""

    # Nested dictionaries of arrays.
    arrays: dict[str, Any]
    # Anything that JSON can hold.
    notes: dict[str, Any]


def _checkpointer() -> Any:
    # Imported here: they take seconds, and filling a table never needs them.
    import jax
    import orbax.checkpoint as ocp

    # Each host reads for itself and only one writes, so Orbax must not wait for the others.
    host = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=host, active_processes={host})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _leaves(arrays: Mapping[str, Any], path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], np.ndarray]]:
    for key, part in sorted(arrays.items()):
        yield from _leaves(part, (*path, key)) if isinstance(part, Mapping) else [((*path, key), np.asarray(part))]


def _pack(arrays: dict[str, Any]) -> tuple[dict[str, np.ndarray], list[Any]]:
    """One vector for each part and type, and its index. Orbax spends milliseconds on every array it stores."""
    pieces: dict[str, list[np.ndarray]] = {}
    index = []
    for path, leaf in _leaves(arrays):
        vector = f"{path[0]}_{leaf.dtype}"
        pieces.setdefault(vector, []).append(leaf.ravel())
        index.append([list(path), vector, list(leaf.shape)])
    return {vector: np.concatenate(parts) for vector, parts in pieces.items()}, index


def _unpack(vectors: dict[str, np.ndarray], index: list[Any]) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    used = dict.fromkeys(vectors, 0)
    for (*parents, key), vector, shape in index:
        start, used[vector] = used[vector], used[vector] + int(np.prod(shape))
        parent = functools.reduce(lambda node, name: node.setdefault(name, {}), parents, arrays)
        parent[key] = vectors[vector][start : used[vector]].reshape(shape)
    return arrays


def _save_vectors(folder: Path, vectors: dict[str, np.ndarray], *, with_orbax: bool) -> None:
    if not with_orbax:
        folder.mkdir()
        for name, vector in vectors.items():
            np.save(folder / f"{name}.npy", vector, allow_pickle=False)
        return
    with tempfile.TemporaryDirectory() as plain:
        target = Path(plain, folder.name) if _confuses_orbax(folder) else folder
        try:
            _checkpointer().save(target, vectors)
        except Exception as error:  # TensorStore reports a full disk as a ValueError, and Orbax may wrap it.
            raise OSError(str(error).split("[")[0].strip()) from error
        if target != folder:
            shutil.copytree(target, folder)
    # Orbax names the folder in this marker, and a model that is shared should not say where it was made.
    for marker in folder.glob("commit_success.txt"):
        marker.write_bytes(b"")


def _load_vectors(folder: Path, files: list[str]) -> dict[str, np.ndarray]:
    """`files` are those that the manifest lists, from the folder above."""
    if all(name.endswith(".npy") for name in files):
        return {Path(name).stem: np.load(folder.parent / name, allow_pickle=False) for name in files}
    with tempfile.TemporaryDirectory() as plain:
        source = shutil.copytree(folder, Path(plain, folder.name)) if _confuses_orbax(folder) else folder
        return dict(_checkpointer().restore(source))


def _confuses_orbax(folder: Path) -> bool:
    """Orbax takes a path for a pattern, and TensorStore takes it for a URL."""
    return bool(set("[]*?#%|") & set(str(folder)))


def _checksum(folder: Path, manifest: dict[str, Any]) -> str:
    """Of the files themselves, so that Orbax, whose readers are noisy when they fail, only sees whole ones."""
    digest = hashlib.sha256(json.dumps([manifest["index"], manifest["notes"]], sort_keys=True).encode())
    for name in manifest["files"]:
        digest.update((folder / name).read_bytes())
    return digest.hexdigest()


def write(folder: Path, checkpoint: Checkpoint) -> None:
    """Save a checkpoint. The folder is replaced only once the new one has been read back."""
    vectors, index = _pack(checkpoint.arrays)
    manifest = {"format_version": FORMAT_VERSION, "written_by": __version__, "notes": checkpoint.notes, "index": index}
    folder.absolute().parent.mkdir(parents=True, exist_ok=True)
    with atomic.replacing(folder) as scratch:
        # Asked first, because Orbax's background writers are noisy when they fail.
        if shutil.disk_usage(scratch.parent).free < sum(vector.nbytes for vector in vectors.values()) + _SLACK_BYTES:
            raise OSError("the disk is full")
        scratch.mkdir()
        # Orbax starts JAX's backends, and so takes any GPU. A model with no Flax variables has no need of that.
        _save_vectors(scratch / "arrays", vectors, with_orbax="variables" in checkpoint.arrays)
        manifest["files"] = sorted(p.relative_to(scratch).as_posix() for p in scratch.rglob("*") if p.is_file())
        manifest["sha256"] = _checksum(scratch, manifest)
        (scratch / MANIFEST).write_text(json.dumps(manifest), encoding="utf-8")
        try:
            read_back, _ = _pack(read(scratch).arrays)
        except Damaged as error:
            raise OSError("what was written cannot be read back") from error
        if any(read_back[name].tobytes() != vector.tobytes() for name, vector in vectors.items()):
            raise OSError("what was read back differs from what was written")


def read(folder: Path) -> Checkpoint:
    """Open a checkpoint of this format version or any earlier one, after verifying its checksum."""
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        if manifest["format_version"] > FORMAT_VERSION:
            raise ProctiError(
                f"{folder} has format version {manifest['format_version']}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade procti-jax."
            )
        if _checksum(folder, manifest) != manifest["sha256"]:
            raise Damaged(_damage(folder, "its checksum does not match"))
        vectors = _load_vectors(folder.resolve() / "arrays", manifest["files"])
    except ProctiError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise Damaged(_damage(folder, f"{type(error).__name__}: {str(error)[:80]}")) from error
    return Checkpoint(_unpack(vectors, manifest["index"]), manifest["notes"])


def _damage(folder: Path, cause: str) -> str:
    return f"The checkpoint {folder} is damaged ({cause}). Restore it from a copy, or train again in a new folder."


def _steps(folder: Path) -> list[Path]:
    """Newest first."""
    return sorted((path for path in folder.glob("*") if path.name.isdigit()), key=lambda path: -int(path.name))


def write_step(folder: Path, step: int, checkpoint: Checkpoint) -> None:
    """Add a checkpoint to a run's folder, and only then drop the oldest."""
    for leftover in folder.glob(f"{atomic.PARTIAL_PREFIX}*"):
        shutil.rmtree(leftover, ignore_errors=True)
    # Anything at this step or later was passed over as damaged; it is set aside, not deleted.
    for damaged in _steps(folder):
        if int(damaged.name) >= step:
            damaged.rename(damaged.with_name(f"damaged-{damaged.name}-{damaged.stat().st_mtime_ns}"))
    write(folder / str(step), checkpoint)
    for old in _steps(folder)[_KEPT:]:
        shutil.rmtree(old.rename(old.with_name(atomic.PARTIAL_PREFIX + old.name)))


def read_newest(folder: Path) -> Checkpoint | None:
    """The newest checkpoint that is whole, or None if the run has not saved one yet."""
    failures: list[tuple[Path, Damaged]] = []
    for path in _steps(folder):
        try:
            checkpoint = read(path)
        except Damaged as error:
            failures.append((path, error))
            continue
        for damaged, _ in failures:
            _log.warning("The checkpoint %s is damaged; falling back to step %s.", damaged, path.name)
        return checkpoint
    if failures:
        raise failures[0][1]
    return None

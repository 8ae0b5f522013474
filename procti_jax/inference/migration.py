"""Turning format versions 1, 2 and 3 into version 4. No other module knows of them.

The values that are filled in here are those that the releases used, so they never follow a new default.
"""

import hashlib
import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from procti_jax.inference import trees
from procti_jax.runtime.folders import plainly_named
from procti_jax.runtime.notices import without_echoes

Notes = dict[str, Any]
# The folder that held the arrays.
ARRAYS = "arrays"
_NO_CLOCK = (None, 0, False)
_GAP_KINDS = 4
_NORMAL_QUANTILES = 0.15 * np.arange(-24, 25)
_NORMS = 5
# The releases split these sets otherwise under the protocol `published`.
_SPLIT_ANEW = ("physionet", "weather")


def migrate(folder: Path, manifest: Notes) -> tuple[trees.Tree, Notes]:
    """The arrays and notes of an earlier folder, as version 4 has them."""
    arrays, notes = _unpacked(folder, manifest), manifest["notes"]
    config = notes.get("config", {})
    if "state" in arrays:
        arrays["state"] = trees.of_leaves({tuple(name.split("/")): leaf for name, leaf in arrays["state"].items()})
    if config.get("data.protocol") == "published" and config["data.name"] in _SPLIT_ANEW:
        notes["data"] = None
    if "table" in notes or "mixer" in arrays:
        method = "mixer" if "mixer" in arrays else config["recipe"]
        notes = {"method": method, "arrangement": ((), False), "shapes": False, "covariates": False} | notes
        _complete_method(arrays, len(notes["features"]))
    if "table" in notes:
        notes["table"] = _table(arrays, notes["table"], notes["features"], notes["arrangement"][0])
    return arrays, notes


def _unpacked(folder: Path, manifest: Notes) -> trees.Tree:
    """The arrays of each part and type were joined in one vector."""
    files = {name: (folder / name).read_bytes() for name in manifest["files"]}
    described = json.dumps([manifest["index"], manifest["notes"]], sort_keys=True).encode()
    if hashlib.sha256(b"".join([described, *files.values()])).hexdigest() != manifest["sha256"]:
        raise ValueError("its checksum does not match")
    if all(name.endswith(".npy") for name in files):
        vectors = {Path(name).stem: np.load(io.BytesIO(data), allow_pickle=False) for name, data in files.items()}
    else:
        import jax
        import orbax.checkpoint as ocp

        alone = ocp.options.MultiprocessingOptions(primary_host=None, active_processes={jax.process_index()})
        reader = ocp.Checkpointer(ocp.PyTreeCheckpointHandler(), multiprocessing_options=alone)
        with without_echoes(), plainly_named(folder) as plain:
            vectors = dict(reader.restore(plain / ARRAYS))
    leaves = {}
    for path, name, shape in manifest["index"]:
        leaf, vectors[name] = np.split(vectors[name], [int(np.prod(shape))])
        leaves[tuple(path)] = leaf.reshape(shape)
    return trees.of_leaves(leaves)


def _complete_method(arrays: trees.Tree, features: int) -> None:
    """Version 1 had only the network's own calibration. Before version 3, an early pass skipped no cell."""
    shape, quantiles = (features, _GAP_KINDS), np.tile(_NORMAL_QUANTILES, (_GAP_KINDS, 1))
    unblended = {"linear": np.zeros(shape, bool), "windows": np.zeros(shape)}
    arrays.setdefault("corrections", unblended | {"quantiles": quantiles, "widths": np.ones(features)})
    arrays["corrections"]["checked"] = np.array(np.inf)
    arrays["means"] = dict.fromkeys(("excess", "wet_power"), np.ones(len(arrays["corrections"]["widths"])))
    memory = arrays.setdefault("memory", {})
    for name in [name for name in memory if name.endswith("/learned")]:
        memory.setdefault(name.removesuffix("learned") + "stride", {"0": np.array(1)})


def _table(arrays: trees.Tree, table: Notes, features: list[str], stations: list[str]) -> Notes:
    lacking: Notes = {
        "pooled": {},
        "kinds": {},
        "clock": _NO_CLOCK,
        "knows_domains": True,
        "helpers": (),
        "holidays": "",
        "screened": None,
        "schedule": (),
        "digest": "",
    }
    table = {**lacking, **table, "relations": (*table["relations"], ()) if "relations" in table else None}
    # Only the last rows of series that stood side by side tell where the fitted table ended.
    tail = arrays["memory"].get("tail")
    table["ends"] = dict.fromkeys(stations, int(tail["1"])) if tail else {}
    table["schema"] = {"measured": features, "fine_step": 0} | table.pop("precedent", {})
    table["schema"]["step"] = None if table["schema"]["fine_step"] else table["clock"][0]
    if table["screened"] is not None:
        # The norms were stored flat, with one number added.
        shape = len(table["screened"]), len(features) + len(table["helpers"]), _NORMS
        arrays["screen"]["norms"] = arrays["screen"]["norms"][:-1].reshape(shape)
    if settings := table["settings"]:
        settings["arguments"].setdefault("estimate", "median")
        settings.setdefault("marked", features)
        settings.setdefault("named", settings["names"] != list(map(str, range(len(settings["names"])))))
    return table

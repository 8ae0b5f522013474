"""What a model's code does on one fixed batch. A checkpoint keeps this, and so notices when the code has changed.

A digest of the source would change with every release. It only serves to name the files that have been edited.
"""

import hashlib
import sys
from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from jaxtyping import Array

from procti_jax import config as configuration
from procti_jax.data.windows import Windows
from procti_jax.errors import ProctiError
from procti_jax.inference.calibration import Calibration
from procti_jax.inference.trained import Model
from procti_jax.models.recipe import Prediction, Recipe, Variables
from procti_jax.models.registry import make_recipe
from procti_jax.runtime import sharding
from procti_jax.runtime.compiled import FOR_ONE_CALL
from procti_jax.runtime.notices import listed

# The same on every device, with every part at work, and brief.
_PROBED = {"model.dtype": "float32", "train.denoised_share": 1.0, "eval.sampling_steps": 3}
# Well above the rounding of another processor.
_TOLERANCE = 5e-4
_WINDOWS, _DRAWS, _OPTIMISED_WEIGHTS = 2, 2, 12
_PACKAGE = Path(__file__).parents[1]
_PARTS_OF_WEIGHTS = ("loss", "optimiser")


class Changes(NamedTuple):
    """How the present code differs from that which saved a checkpoint."""

    # Among "loss", "optimiser", "sampler" and "calibration".
    parts: tuple[str, ...] = ()
    files: tuple[str, ...] = ()
    # Of the present source, if any part has changed.
    digest: str = ""

    def refuse_stale_weights(self, place: Path) -> None:
        """A calibration can be made again, but weights cannot."""
        if stale := [part for part in self.parts if part in _PARTS_OF_WEIGHTS]:
            edited = f"{listed(self.files)} changed" if self.files else "code that it calls has changed"
            raise ProctiError(
                f"{place} was trained by other code: its {' and '.join(stale)} now gives other numbers, and {edited}. "
                "Train in a new --workdir, or restore the code. To go on with these weights all the same, add "
                "--accept_changed_code, or accept_changed_code=True in Python."
            )


@partial(jax.jit, static_argnums=0, compiler_options=FOR_ONE_CALL)
def _figures(recipe: Recipe, variables: Variables, windows: Windows) -> dict[str, Array]:
    loss = recipe.loss(variables, jax.random.key(0), windows, True)
    keys = jax.random.split(jax.random.key(1), windows.scorable.shape)
    centre, below, above, draws, _ = recipe.sample(variables, recipe.condition(variables, windows), keys, _DRAWS)
    sizes = [jnp.mean(jnp.abs(part), where=~windows.visible) for part in (centre, below, above, *(draws - centre))]

    # A corner of a few weights, which stand in for their own gradient.
    weights = sorted(traverse_util.flatten_dict(variables["params"]).items())
    chosen = weights[:: max(1, len(weights) // _OPTIMISED_WEIGHTS)]
    few = traverse_util.unflatten_dict({path: leaf[(slice(3),) * leaf.ndim] + 0.1 for path, leaf in chosen})
    optimiser = recipe.optimiser()
    state = optimiser.update(few, optimiser.init(few), few)[1]
    moved = optimiser.update(jax.tree.map(lambda leaf: -3 * leaf, few), state, few)[0]
    steps = [jnp.abs(leaf).mean() / recipe.learning_rate for leaf in jax.tree.leaves(moved)]
    paces = [recipe.pace(np.asarray(step), np.asarray(1000)) for step in (3, 300, 600, 900)]
    return {"loss": loss.objective[None], "sampler": jnp.stack(sizes), "optimiser": jnp.stack(steps + paces)}


def _calibration_figures() -> list[float]:
    generator, zeros = np.random.default_rng(0), np.zeros((300, 1), int)
    truth, spread = generator.standard_normal(zeros.shape), generator.uniform(1, 2, zeros.shape)
    cells = Prediction(0 * spread, spread, spread, truth, truth)
    flat = Prediction(*(np.ravel(part) for part in cells))
    calibration = Calibration.fit(flat, truth.ravel(), zeros.ravel(), zeros.ravel(), np.arange(len(zeros)), 1)
    return [float(bound.mean()) for bound in calibration.interval(cells, zeros, 0.9)]


@cache
def _sources(network: str) -> dict[str, str]:
    """Taken once, since the files may be edited while the code that was imported goes on."""
    paths = [path for part in ("models", "data", "inference") for path in sorted((_PACKAGE / part).rglob("*.py"))]
    named = {path.relative_to(_PACKAGE.parent).as_posix(): path for path in paths}
    if own := getattr(sys.modules.get(network.partition(":")[0]), "__file__", None):
        named[Path(own).name] = Path(own)
    return {name: hashlib.sha256(path.read_bytes()).hexdigest()[:8] for name, path in named.items() if path.is_file()}


def observe(model: Model, clock: int) -> dict[str, Any]:
    """The notes to keep with a model whose windows have a clock of this width."""
    keys = configuration.flatten(model.config)
    config = configuration.overridden(model.config, {key: value for key, value in _PROBED.items() if key in keys})
    generator, shape = np.random.default_rng(0), (_WINDOWS, config.data.window, len(model.features))
    values = 0.3 * generator.standard_normal(shape).cumsum(axis=1)
    windows = Windows.of(np.where(generator.random(shape) < 0.2, np.nan, values))
    windows = windows._replace(clock=generator.uniform(-1, 1, (*shape[:2], clock)).astype(np.float32))
    with sharding.on_host(), jax.default_matmul_precision("highest"):
        figures = jax.device_get(_figures(make_recipe(config, shape[2]), model.variables, windows))
    found = {part: np.nan_to_num(numbers).tolist() for part, numbers in figures.items()}
    found["calibration"] = _calibration_figures()
    return {"clock": clock, "figures": found, "sources": _sources(config.model.get("network", ""))}


def changes(model: Model, notes: Mapping[str, Any]) -> Changes:
    """For a model as it was saved, and its checkpoint's notes. Those of earlier formats tell of none."""
    if not (saved := notes.get("behaviour")):
        return Changes()
    now = observe(model, saved["clock"])
    parts = [
        part
        for part, figures in now["figures"].items()
        if not np.allclose(figures, saved["figures"][part], rtol=_TOLERANCE, atol=1e-6)
    ]
    files = [name for name, digest in now["sources"].items() if saved["sources"].get(name) != digest]
    digest = hashlib.sha256(repr(now["sources"]).encode()).hexdigest()[:8]
    return Changes(tuple(parts), tuple(files), digest) if parts else Changes()

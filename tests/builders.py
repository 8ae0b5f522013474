"""Small configs and data that several test files share."""

import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from procti_jax import make_config
from procti_jax.config import flatten
from procti_jax.data.scaling import Scaler
from procti_jax.data.series import join
from procti_jax.data.windows import cut, tiles
from procti_jax.filler.tables import edits
from procti_jax.filler.tables.columns.domains import decimals_of
from procti_jax.filler.tables.files import read_source, write_table
from procti_jax.filler.tables.options import ReadOptions
from procti_jax.filler.tables.understanding import understand
from procti_jax.inference.trained import newest_checkpoint

ROOT = Path(__file__).parents[1]


def tiny_config(recipe="paper"):
    """The runs in `saved/` were made with this, so it cannot change."""
    config = make_config(recipe)
    config.data.window = 16
    config.eval.update(draws=3, max_windows=5, ratios=(0.3,), drops=(1,))
    if recipe == "mixer":
        return config
    # The stored scores are from whole float32 products.
    config.eval.dtype = "float32"
    config.train.update(steps=12, batch_size=6, checkpoint_every=4)
    config.model.update(width=8, prototypes=4, dominant_bins=3)
    if recipe != "fast":
        config.model.update(encoder_width=8, encoder_layers=1, blocks=1, heads=2, slots=3)
        config.model.update(time_embedding=4, feature_embedding=2, prototype_width=4, prototype_heads=1)
    else:
        config.model.stages = 1
    return config


def tiny_settings(method):
    """The same sizes, as the command and the Imputer take them."""
    tiny, usual = flatten(tiny_config(method)), flatten(make_config(method))
    keys = ("model.", "train.", "data.window", "eval.draws") * (method != "mixer")
    return {key: value for key, value in tiny.items() if value != usual[key] and key.startswith(keys)}


def get_config(recipe="paper"):
    """Makes this file a config for the launcher. "whole" is `paper`, trained as it is on an accelerator."""
    if recipe == "whole":
        importlib.import_module("procti_jax.models.paper.batching")._MOST_CORES_FOR_TURNS = 0
        return tiny_config("paper")
    return tiny_config(recipe)


def random_windows(count, window, features, missing=0.3, seed=0):
    generator = np.random.default_rng(seed)
    values = generator.standard_normal((count * window, features)).cumsum(axis=0)
    series = join([np.where(generator.random(values.shape) < missing, np.nan, values)])
    scaled = Scaler.fit(series).scale(series)
    return scaled, cut(scaled, tiles(scaled.lengths, window), window)


def sensors(rows=300, seed=0, missing=0.1):
    """Hourly readings of three related sensors: the whole truth, and a copy with gaps."""
    generator = np.random.default_rng(seed)
    shared = 3 * np.sin(np.arange(rows) * np.pi / 12) + generator.standard_normal(rows)
    noise = 0.1 * generator.standard_normal((3, rows))
    truth = pd.DataFrame(
        {
            "temperature": (shared + noise[0]).round(2),
            "pressure": (1010 - 2 * shared + noise[1]).round(1),
            "count": np.maximum(10 * (shared + noise[2]), 0).round(),
        },
        index=pd.date_range("2021-01-13", periods=rows, freq="h", name="time"),
    )
    return truth, truth.mask(generator.random(truth.shape) < missing)


def four_sensors(rows=300, seed=0):
    """A gappy table with as many columns as the tiny benchmark has, so that its models need no new compiling."""
    return sensors(rows, seed)[1].assign(humidity=sensors(rows, seed + 100)[1]["temperature"] + 50)


def launcher(*arguments, recipe="paper", devices=1, prefix=()):
    command = [
        *prefix,
        sys.executable,
        "-m",
        "procti_jax.main",
        *([f"--config={__file__}:{recipe}"] if recipe else []),
        *map(str, arguments),
    ]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "PYTHONPATH": str(ROOT)}
    return subprocess.Popen(command, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def finish(process, code=0):
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == code, err
    return out, err


def assert_same_weights(workdir, other, tolerance=0.0):
    """Bit for bit, unless a tolerance is given."""
    saved = (newest_checkpoint(Path(folder), seed=1).arrays["variables"] for folder in (workdir, other))
    ours, theirs = map(jax.tree.leaves_with_path, saved)
    for (path, left), (_, right) in zip(ours, theirs, strict=True):
        name = jax.tree_util.keystr(path, simple=True, separator="/")
        # Softmax and BatchNorm cancel these biases, so Adam moves them by rounding noise alone.
        if not tolerance or not re.search(r"key/bias|layer\d/(value|out|ff2|norm1)/bias|batch_stats.*mean", name):
            np.testing.assert_allclose(left, right, rtol=0, atol=tolerance, err_msg=name)


def read_table(folder, contents, **options):
    (folder / "in").write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return understand(read_source(folder / "in", ReadOptions(**options)), ReadOptions(**options))


def filled_with(folder, contents, value=7.0, name="out", mark=False, **options):
    """The file with `value` in every gap."""
    table = read_table(folder, contents, **options)
    rows = edits.output_rows(table, insert=True)
    decimals = [decimals_of(column.values) for column in table.columns.values()]
    wanted = edits.gaps(table, rows) & table.schedule.expected[rows.slot]
    made = edits.make_edits(table, rows, np.where(wanted, value, np.nan), decimals)
    marked = edits.marked_columns(table, tuple(table.columns)) if mark else ()
    write_table(table, made._replace(marked=marked), folder / name)
    return folder / name

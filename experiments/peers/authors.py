"""Four baselines as the ProCTI authors' scripts set them up for Stock."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from experiments.paper.exchange import Arrays
from experiments.peers import tider
from experiments.peers.diffusion_ts import DiffusionTs
from experiments.peers.interface import Batch, Cells, Network
from experiments.peers.mtsci import Mtsci
from experiments.peers.pad_ts import PadTs


class Script(NamedTuple):
    build: Callable[..., Network]
    steps: int
    batch: int
    # By the step and the number of steps.
    learning_rate: Callable[[int, int], float]
    draws: int = 1


# Their data is in z-units, yet both models of whole windows clip to ±1, as their originals do for data scaled to that.
SCRIPTS = {
    "MTSCI": Script(
        partial(Mtsci, width=64, layers=4, heads=8, last_beta=0.02, contrast=1), 100, 32, lambda *_: 1e-3, 50
    ),
    "Diffusion-TS": Script(
        partial(DiffusionTs, width=96, layers=4, sampling_steps=250, limit=1),
        20_000,
        64,
        lambda step, _: 1e-5 + 8e-4 * min(step / 500, 1),
    ),
    "PaD-TS": Script(
        partial(PadTs, width=256, layers=3, limit=1), 100, 64, lambda step, steps: 1e-4 * (1 - step / steps)
    ),
}
STEPS = {"TIDER": 500} | {name: script.steps for name, script in SCRIPTS.items()}
Filler = Callable[[Cells], Cells]


def _whole_windows(rows: np.ndarray, window: int) -> Cells:
    return rows[: len(rows) // window * window].reshape(-1, window, rows.shape[1])


def _tider(masked: Arrays, steps: int) -> Filler:
    """The script shows it the training rows alone, so its fill of the test rows ignores what is visible there."""
    shape = masked["test"].shape
    splits = [_whole_windows(masked[name], shape[1]) for name in ("train", "validation")] + [masked["test"]]
    matrix = np.concatenate(splits).reshape(-1, shape[2])
    split = np.repeat(np.arange(3), [len(windows) * shape[1] for windows in splits])[:, None]
    shown, held_out = (np.where(split == place, matrix, np.nan) for place in (0, 1))
    estimate = tider.factorise(shown, held_out, tider.Settings(0.01, 0.2, 0.1, 1, smoothed_axis=1), steps)
    return lambda _: estimate[-math.prod(shape[:2]) :].reshape(shape)


def trained(name: str, masked: Arrays, seed: int, steps: int, draws: int) -> Filler:
    torch.manual_seed(seed)
    if name == "TIDER":
        return _tider(masked, steps)
    script, generator = SCRIPTS[name], np.random.default_rng(seed)
    windows = _whole_windows(masked["train"], masked["test"].shape[1])
    shown = np.where(generator.random(windows.shape) < 0.25, np.nan, windows)
    following = np.concatenate([windows[1:], np.full_like(windows[:1], np.nan)])
    network = script.build(*windows.shape[1:], draws=min(draws or script.draws, script.draws))
    optimiser = torch.optim.Adam(network.parameters())
    for step in range(steps):
        chosen = generator.permutation(len(windows))[: script.batch]
        optimiser.param_groups[0]["lr"] = script.learning_rate(step, steps)
        optimiser.zero_grad()
        network.loss(Batch(windows[chosen], shown[chosen], following[chosen])).backward()
        optimiser.step()
    return torch.no_grad()(lambda shown: network.fill(shown).mean(axis=0))

"""The peers' networks, trained for a given time on the crops and masks that `fast` trains on."""

import copy
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import torch
from jaxtyping import Float

from experiments.paper.exchange import Arrays
from experiments.peers.diffusion_ts import DiffusionTs
from experiments.peers.interface import Batch, Cells, Fills, Network
from experiments.peers.mtsci import Mtsci
from experiments.peers.pad_ts import PadTs
from procti_jax.data import masks
from procti_jax.data.windows import Cropper, rows_of


class Setup(NamedTuple):
    build: Callable[[int, int], Network]
    batch: int = 16
    learning_rate: float = 2e-3


def _library(name: str, **settings: Any) -> Callable[[int, int], Network]:
    def build(steps: int, features: int) -> Network:
        from experiments.peers.library import FromLibrary

        return FromLibrary(name, steps, features, **settings)

    return build


_TRANSFORMER = {"d_model": 128, "n_heads": 4, "d_k": 32, "d_v": 32, "d_ffn": 256}
_EMBEDDINGS = {"d_time_embedding": 32, "d_feature_embedding": 16, "d_diffusion_embedding": 64}
# Sized so that minutes on a CPU take each a good way; their papers' sizes would barely start.
# A recurrent step costs nearly the same for any batch; CSDI and MTSCI have a token for every cell.
SETUPS = {
    "BRITS": Setup(_library("BRITS", rnn_hidden_size=64), 64, 1e-2),
    "CSDI": Setup(_library("CSDI", n_layers=2, n_heads=2, n_channels=32, **_EMBEDDINGS), 4),
    "SCINet": Setup(
        _library("SCINet", n_stacks=1, n_levels=2, n_groups=1, n_decoder_layers=1, d_hidden=1, dropout=0.0), 16, 5e-3
    ),
    "iTransformer": Setup(_library("iTransformer", n_layers=2, **_TRANSFORMER)),
    "SAITS": Setup(_library("SAITS", n_layers=1, **_TRANSFORMER)),
    "MTSCI": Setup(partial(Mtsci, width=32, layers=2, heads=2, draws=5, last_beta=0.2, contrast=0.1), 4),
    "Diffusion-TS": Setup(partial(DiffusionTs, width=64, layers=1, draws=5, sampling_steps=100, limit=math.inf)),
    "PaD-TS": Setup(partial(PadTs, width=64, layers=1, draws=5, limit=math.inf)),
}
_VALIDATIONS = 10
_varied = jax.jit(masks.varied, static_argnums=1)


class Peer:
    def __init__(self, name: str, masked: Arrays, seed: int, samples: bool) -> None:
        torch.manual_seed(seed)
        self._setup, self._exam, self._seed, self._samples = SETUPS[name], masked, seed, samples
        self._window, features = masked["test"].shape[1:]
        self._network = self._setup.build(self._window, features)
        # Where later data leaves the training range, as Stock does, only a centred window can be recognised.
        self._centred = np.nanmean(np.abs(masked["validation"])) > 2

    def _level(self, shown: Cells) -> Float[np.ndarray, "window 1 feature"]:
        """A feature with nothing visible takes the middle one of the others' levels."""
        levels = np.ma.masked_invalid(shown).mean(axis=1, keepdims=True)
        return self._centred * np.where(levels.mask, np.ma.median(levels, axis=2, keepdims=True).filled(0), levels.data)

    def _crops(self, split: str, step: int, count: int) -> Batch:
        values, lengths = self._exam[split], self._exam[f"{split}_lengths"]
        spans = Cropper(lengths, self._window)(np.random.default_rng([self._seed, step]), count)
        rows, real = rows_of(spans, self._window)
        truth = np.where(real[..., None], values[rows], np.nan)
        shown = np.where(np.asarray(_varied(jax.random.key(step), truth.shape)), truth, np.nan)
        ends, later = lengths.cumsum(), rows + self._window
        goes_on = real & (later < ends[np.searchsorted(ends, rows[:, :1], side="right")])
        following = np.where(goes_on[..., None], values[later * goes_on], np.nan)
        level = self._level(shown)
        return Batch(truth - level, shown - level, following - level)

    @torch.no_grad()
    def _validate(self, batch: Batch) -> float:
        """MAE; but where sampling would use up the budget, the loss on fixed noise."""
        if not self._samples:
            return float(np.nanmean(np.abs(self._network.fill(batch.shown) - batch.truth)[np.isnan(batch.shown)]))
        with torch.random.fork_rng():
            torch.manual_seed(0)
            parts = zip(*(np.array_split(cells, 8) for cells in batch), strict=True)
            return sum(float(self._network.loss(Batch(*part))) for part in parts)

    def train(self, seconds: float) -> int:
        """Keeps the weights that validate best. Returns the number of steps."""
        held_out, step = self._crops("validation", 0, 8 * self._setup.batch if self._samples else 128), 0
        # Compiling the masks is our cost, so it comes before the peer's clock starts.
        self._crops("train", 0, self._setup.batch)
        optimiser = torch.optim.AdamW(self._network.parameters())
        best, kept, began = np.inf, self._network.state_dict(), time.monotonic()
        for validation in range(1, _VALIDATIONS + 1):
            while (used := (time.monotonic() - began) / seconds) < validation / _VALIDATIONS:
                step += 1
                optimiser.param_groups[0]["lr"] = min(step / 20, 1, 1.4 * (1 - used)) * self._setup.learning_rate
                optimiser.zero_grad()
                self._network.loss(self._crops("train", step, self._setup.batch)).backward()
                torch.nn.utils.clip_grad_norm_(self._network.parameters(), 1.0)
                optimiser.step()
            if (score := self._validate(held_out)) < best:
                best, kept = score, copy.deepcopy(self._network.state_dict())
        self._network.load_state_dict(kept)
        return step

    @torch.no_grad()
    def fill(self, shown: Cells) -> Fills:
        level = self._level(shown)
        chunks = np.array_split(shown - level, -(-len(shown) // (4 * self._setup.batch)))
        return np.concatenate(list(map(self._network.fill, chunks)), axis=-3) + level

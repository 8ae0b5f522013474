"""PyPOTS's networks, trained for a given time on the crops and masks that `fast` trains on.

PyPOTS's own `fit` hides single cells at random, which would leave its models unready for gaps and dropped features.
"""

import copy
import time
from typing import Any

import jax
import numpy as np
import torch
from jaxtyping import Float
from pypots import imputation

from experiments.exchange import Arrays
from procti_jax.data import masks
from procti_jax.data.windows import Cropper, rows_of
from procti_jax.inference.simple_fills import neighbours

Cells = Float[np.ndarray, "window step feature"]

_TRANSFORMER = {"n_layers": 2, "d_model": 128, "n_heads": 4, "d_k": 32, "d_v": 32, "d_ffn": 256}
# Sized so that minutes on a CPU take each a good way; their papers' sizes would barely start.
SETTINGS: dict[str, dict[str, Any]] = {
    "BRITS": {"rnn_hidden_size": 64},
    "CSDI": {"n_layers": 2, "n_heads": 2, "n_channels": 32}
    | {"d_time_embedding": 32, "d_feature_embedding": 16, "d_diffusion_embedding": 64},
    "SCINet": {"n_stacks": 1, "n_levels": 2, "n_groups": 1, "n_decoder_layers": 1, "d_hidden": 1, "dropout": 0.0},
    "iTransformer": _TRANSFORMER,
    "SAITS": _TRANSFORMER | {"n_layers": 1},
}
# A recurrent step costs nearly the same for any batch, and CSDI has a token for every cell.
_BATCH = {"BRITS": 64, "CSDI": 4}
_LEARNING_RATE = {"BRITS": 1e-2, "SCINet": 5e-3}
_VALIDATIONS, _CSDI_DRAWS = 10, 5
_varied = jax.jit(masks.varied, static_argnums=1)


def _tensor(array: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.nan_to_num(array.astype(np.float32)))


def _one_direction(shown: Cells) -> dict[str, torch.Tensor]:
    """BRITS also reads the steps since the last visible cell."""
    visible = ~np.isnan(shown)
    since = np.arange(1, shown.shape[1])[:, None] - np.maximum(neighbours(visible)[0][:, :-1], 0)
    deltas = np.pad(since, ((0, 0), (1, 0), (0, 0)))
    return {"X": _tensor(shown), "missing_mask": _tensor(visible), "deltas": _tensor(deltas)}


class Peer:
    def __init__(self, name: str, exam: Arrays, seed: int) -> None:
        torch.manual_seed(seed)
        self._name, self._exam, self._seed, self._batch = name, exam, seed, _BATCH.get(name, 16)
        self._shape = exam["test"].shape[1:]
        self._network = getattr(imputation, name)(*self._shape, **SETTINGS[name], device="cpu", verbose=False).model
        # Where later data leaves the training range, as Stock does, only a centred window can be recognised.
        self._centred = np.nanmean(np.abs(exam["validation"])) > 2

    def _level(self, shown: Cells) -> Float[np.ndarray, "window 1 feature"]:
        """A feature with nothing visible takes the middle one of the others' levels."""
        levels = np.ma.masked_invalid(shown).mean(axis=1, keepdims=True)
        return self._centred * np.where(levels.mask, np.ma.median(levels, axis=2, keepdims=True).filled(0), levels.data)

    def _inputs(self, truth: Cells, shown: Cells) -> dict[str, Any]:
        level = self._level(shown)
        truth, shown = truth - level, shown - level
        inputs = {"X": _tensor(shown), "missing_mask": _tensor(~np.isnan(shown)), "X_ori": _tensor(truth)}
        inputs["indicating_mask"] = _tensor(np.isnan(shown) & ~np.isnan(truth))
        if self._name == "BRITS":
            return inputs | {"forward": _one_direction(shown), "backward": _one_direction(shown[:, ::-1])}
        if self._name == "CSDI":
            by_feature = {name: cells.transpose(1, 2) for name, cells in inputs.items()}
            steps = _tensor(np.tile(np.arange(shown.shape[1]), (len(shown), 1)))
            return by_feature | {"cond_mask": by_feature["missing_mask"], "observed_tp": steps}
        return inputs

    def _crops(self, split: str, step: int, count: int) -> tuple[Cells, Cells]:
        spans = Cropper(self._exam[f"{split}_lengths"], self._shape[0])(
            np.random.default_rng([self._seed, step]), count
        )
        rows, real = rows_of(spans, self._shape[0])
        truth = np.where(real[..., None], self._exam[split][rows], np.nan)
        keep = np.asarray(_varied(jax.random.key(step), truth.shape))
        return truth, np.where(keep, truth, np.nan)

    def _loss(self, truth: Cells, shown: Cells) -> torch.Tensor:
        inputs = self._inputs(truth, shown)
        results = self._network.train()(inputs, calc_criterion=True)
        if self._name != "BRITS":
            return results["loss"]
        # Its own loss looks at visible cells only; the others all learn from the hidden ones too.
        hidden = inputs["indicating_mask"]
        return results["loss"] + ((results["imputation"] - inputs["X_ori"]).abs() * hidden).sum() / (hidden.sum() + 1)

    def _validate(self, truth: Cells, shown: Cells) -> float:
        """MAE; for CSDI, whose sampling would use up the budget, its loss on fixed noise."""
        if self._name != "CSDI":
            return float(np.nanmean(np.abs(self.fill(shown) - truth)[np.isnan(shown)]))
        with torch.no_grad(), torch.random.fork_rng():
            torch.manual_seed(0)
            return float(self._loss(truth, shown))

    def train(self, seconds: float) -> int:
        """Keeps the weights that validate best. Returns the number of steps."""
        held_out, step = self._crops("validation", 0, 32 if self._name == "CSDI" else 128), 0
        # Compiling the masks is our cost, so it comes before the peer's clock starts.
        self._crops("train", 0, self._batch)
        optimiser = torch.optim.AdamW(self._network.parameters())
        best, kept, began = np.inf, self._network.state_dict(), time.monotonic()
        for validation in range(1, _VALIDATIONS + 1):
            while (used := (time.monotonic() - began) / seconds) < validation / _VALIDATIONS:
                step += 1
                pace = min(step / 20, 1, 1.4 * (1 - used))
                optimiser.param_groups[0]["lr"] = pace * _LEARNING_RATE.get(self._name, 2e-3)
                optimiser.zero_grad()
                self._loss(*self._crops("train", step, self._batch)).backward()
                torch.nn.utils.clip_grad_norm_(self._network.parameters(), 1.0)
                optimiser.step()
            if (score := self._validate(*held_out)) < best:
                best, kept = score, copy.deepcopy(self._network.state_dict())
        self._network.load_state_dict(kept)
        return step

    @torch.no_grad()
    def fill(self, shown: Cells) -> Float[np.ndarray, "*draw window step feature"]:
        options = {"n_sampling_times": _CSDI_DRAWS} if self._name == "CSDI" else {}
        chunks = np.array_split(shown, -(-len(shown) // (4 * self._batch)))
        filled = torch.cat([self._network.eval()(self._inputs(part, part), **options)["imputation"] for part in chunks])
        return (filled.transpose(0, 1) if options else filled).numpy() + self._level(shown)

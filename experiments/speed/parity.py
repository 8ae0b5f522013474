"""`model_case.npz`: random weights of a small network, and what the published PyTorch backbone computed from them."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util

from procti_jax import nn
from procti_jax.models.paper import algorithms

_SIZES = {"encoder_width": 8, "encoder_layers": 2, "width": 16, "blocks": 2, "heads": 2, "slots": 5, "dominant_bins": 4}
_SIZES |= {"time_embedding": 8, "feature_embedding": 4, "prototypes": 6, "prototype_width": 8, "prototype_heads": 2}


class Case(NamedTuple):
    network: nn.ProCTI
    variables: dict[str, Any]
    # With their hidden values still in place.
    windows: nn.Windows
    # The other inputs, and the expected results.
    arrays: dict[str, np.ndarray]

    @classmethod
    def load(cls) -> "Case":
        arrays, flat = dict(np.load(Path(__file__).with_name("model_case.npz"))), {}
        for key in (key for key in arrays if key.startswith("weights/")):
            name = key.removeprefix("weights/").replace("prototypes/alpha", "strength")
            name = re.sub(r"^block(\d)", r"block_\1", name.replace("prototypes/", "retriever/"))
            flat[("batch_stats/" if name.endswith(("/mean", "/var")) else "params/") + name] = jnp.asarray(arrays[key])
        windows = nn.Windows.of(arrays["values"])._replace(visible=arrays["visible"])
        network = nn.ProCTI(arrays["values"].shape[-1], **_SIZES)
        return cls(network, traverse_util.unflatten_dict(flat, sep="/"), windows, arrays)

    def differences(self, predicted_noise: Any, sample: Any) -> dict[str, float]:
        """The largest differences from the expected results of one denoiser call and of one whole draw."""
        of_sample = np.abs(np.asarray(sample) - self.arrays["sample"])[~self.arrays["visible"]]
        of_noise = np.abs(np.asarray(predicted_noise) - self.arrays["predicted_noise"])
        return {"predicted_noise": float(of_noise.max()), "sample": float(of_sample.max())}


def of_ours(case: Case) -> dict[str, float]:
    network, arrays = case.network, case.arrays

    @jax.jit
    def compute(variables: Any) -> tuple[jax.Array, jax.Array]:
        conditioned, noise = (
            algorithms.condition(network, variables, case.windows),
            jnp.asarray(arrays["sampler_noise"]),
        )
        (sample,) = algorithms.reverse_process(network, variables, conditioned, lambda _, index: noise[index], 1, None)
        return network.apply(variables, case.windows, arrays["noisy"], jnp.asarray(arrays["step"])), sample

    # The expected results are in full float32, which is not an accelerator's default.
    with jax.default_matmul_precision("highest"):
        return case.differences(*compute(case.variables))


def of_pytorch(case: Case, device: str = "cpu") -> dict[str, float]:
    import torch

    from experiments.peers.procti_torch import TorchProCTI

    model = TorchProCTI(case.network, case.variables).to(device).eval()
    arrays = {name: torch.tensor(array, device=device) for name, array in case.arrays.items()}
    shown = arrays["values"] * arrays["visible"], arrays["visible"]
    predicted = model(*shown, *model.condition(*shown), arrays["noisy"], arrays["step"]).detach()
    return case.differences(predicted.cpu(), model.draw(*shown, arrays["sampler_noise"].__getitem__).cpu())

"""The file that holds the network's weights."""

from functools import cache
from pathlib import Path

import numpy as np

from procti_jax.filler.methods.mixer.forward import Weights

PRETRAINED = Path(__file__).with_name("weights.npz")


def read(path: Path) -> Weights:
    with np.load(path, allow_pickle=False) as arrays:
        return {name: arrays[name].astype(np.float32) for name in arrays}


@cache
def pretrained() -> Weights:
    return read(PRETRAINED)

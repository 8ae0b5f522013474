"""Fill gaps in multivariate time series with prototype-conditioned diffusion."""

import importlib
from typing import Any

__version__ = "0.5.0"

# Loaded on first use, so that `procti --help` never waits for JAX.
_HOMES = {
    "Imputation": "procti_jax.imputation",
    "Imputer": "procti_jax.imputer",
    "ProctiError": "procti_jax.errors",
    "load_model": "procti_jax.inference.trained",
    "make_config": "procti_jax.config",
    "train_and_score": "procti_jax.run",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "nn":
        return importlib.import_module("procti_jax.nn")
    if name not in _HOMES:
        raise AttributeError(f"module 'procti_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "nn", "__version__"]

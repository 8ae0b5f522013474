"""A digest of the package, for work that is cheap enough to do again after any edit."""

import functools
import hashlib
import importlib.metadata
from pathlib import Path


@functools.cache
def code_digest() -> str:
    """Changes with any edit to the package's source, and with the versions of JAX and Flax."""
    digest = hashlib.sha256(" ".join(map(importlib.metadata.version, ("jax", "flax"))).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]

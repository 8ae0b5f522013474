"""Layers of the published backbone, with its initial values."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from flax import traverse_util
from jax.nn.initializers import Initializer
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

EPSILON = 1e-5
DROPOUT = 0.1
# Past this, a product is taken to be quicker on a GPU's matrix units than as a sum.
_MOST_TERMS = 16
# A TPU rounds a float32 product's inputs to bfloat16 unless told otherwise. Large terms that cancel do not survive it.
EXACT = jax.lax.Precision.HIGHEST

_FEWEST_NORMALS = 2**17


def normal(deviation: float) -> Initializer:
    """An initialiser that draws what `jax.random.normal` does, times `deviation`."""

    def initialise(key: PRNGKeyArray, shape: Any, dtype: Any = jnp.float32, out_sharding: Any = None) -> Array:
        if isinstance(key, jax.core.Tracer):
            return deviation * jax.random.normal(key, shape, dtype)
        # Every shape's numbers begin one sequence, so one compiled generator serves them all.
        size = math.prod(shape)
        numbers = np.asarray(jax.random.normal(key, (max(_FEWEST_NORMALS, 2 ** size.bit_length()),), dtype))
        return jax.device_put(numbers[:size].reshape(shape) * np.float32(deviation))

    return initialise


def he_normal(key: PRNGKeyArray, shape: Any, dtype: Any = jnp.float32, out_sharding: Any = None) -> Array:
    """A kernel's initialiser, with a variance of 2 / fan-in."""
    return normal(np.sqrt(np.float32(2 / math.prod(shape[:-1]))))(key, shape, dtype)


def uniform(limit: float) -> Initializer:
    """An initialiser that draws evenly from -limit to limit."""

    def initialise(key: PRNGKeyArray, shape: Any, dtype: Any = jnp.float32, out_sharding: Any = None) -> Array:
        if isinstance(key, jax.core.Tracer):
            return jax.random.uniform(key, shape, dtype, -limit, limit)
        # On the host where possible: JAX compiles its generator anew for every shape, for seconds in all.
        generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        return jax.device_put(generator.uniform(-limit, limit, shape).astype(dtype))

    return initialise


def _with_eager_initialisers(call: Callable[..., Any], args: Any, kwargs: Any, context: Any) -> Any:
    if (scope := context.module.scope) is not None:
        for name in ("param", "variable"):
            setattr(scope, name, jax.ensure_compile_time_eval()(partial(getattr(type(scope), name), scope)))
    return call(*args, **kwargs)


def initial_variables(module: nn.Module, key: PRNGKeyArray, *inputs: Any, method: Any = None) -> dict[str, Any]:
    """For inputs of these shapes. `lazy_init` would also compile hundreds of operations on weights, one by one."""
    drawn = {}

    def traced() -> dict[tuple[str, ...], Any]:
        with nn.intercept_methods(_with_eager_initialisers):
            leaves = traverse_util.flatten_dict(module.init(key, *jax.tree.map(jnp.zeros_like, inputs), method=method))
        drawn.update({path: leaf for path, leaf in leaves.items() if not isinstance(leaf, jax.core.Tracer)})
        # Those that are made within a transformation, such as `nn.scan`, are left to the compiler.
        return {path: leaf for path, leaf in leaves.items() if path not in drawn}

    return traverse_util.unflatten_dict(jax.jit(traced)() | drawn)


def matmul(inputs: Float[Array, "*cells inner"], kernel: Float[Array, "inner outer"], dtype: str) -> Array:
    """A product in the compute type. Its result has the type of the inputs."""
    rows = inputs.reshape(-1, inputs.shape[-1]).astype(dtype)
    product = jnp.dot(rows, kernel.astype(dtype), preferred_element_type=jnp.result_type(inputs, dtype))
    return product.reshape(*inputs.shape[:-1], kernel.shape[-1])


def short_product(left: Float[Array, "*batch row inner"], right: Float[Array, "*#batch inner column"]) -> Array:
    """`left @ right`. With only a few terms, a GPU adds them up within the kernels before and after it."""

    def as_sum(left: Array, right: Array) -> Array:
        terms = left[..., None].astype(jnp.float32) * right[..., None, :, :]
        return terms.sum(axis=-2).astype(left.dtype)

    if left.shape[-1] > _MOST_TERMS:
        return left @ right
    return jax.lax.platform_dependent(left, right, cuda=as_sum, default=jnp.matmul)


class Dense(nn.Module):
    """`x @ kernel + bias`; by default both start uniform in ±1/sqrt(fan-in)."""

    width: int
    dtype: str = "float32"
    kernel_init: Initializer | None = None
    bias_init: Initializer | None = None
    use_bias: bool = True

    @nn.compact
    def __call__(self, inputs: Float[Array, "*cells inner"]) -> Any:
        default = uniform(1 / math.sqrt(inputs.shape[-1]))
        kernel = self.param("kernel", self.kernel_init or default, (inputs.shape[-1], self.width))
        bias = self.param("bias", self.bias_init or default, (self.width,)) if self.use_bias else None
        return self._affine(inputs, kernel, bias)

    @nn.nowrap
    def _affine(self, inputs: Float[Array, "*cells inner"], kernel: Array, bias: Array | None) -> Any:
        # As one matrix, so that the bias's gradient is a plain sum of rows.
        outputs = matmul(inputs.reshape(-1, inputs.shape[-1]), kernel, self.dtype)
        if bias is not None:
            outputs = (outputs + bias).astype(outputs.dtype)
        return outputs.reshape(*inputs.shape[:-1], kernel.shape[-1])


class NarrowDense(Dense):
    """For very few inputs, and in float32."""

    @nn.nowrap
    def _affine(self, inputs: Float[Array, "*cells inner"], kernel: Array, bias: Array | None) -> Any:
        return short_product(inputs, kernel) + (0 if bias is None else bias)


class DensePair(Dense):
    """The two halves of a dense layer's result, as two products, so that each can be added to a sum as it is made."""

    @nn.nowrap
    def _affine(self, inputs: Float[Array, "*cells inner"], kernel: Array, bias: Array | None) -> Any:
        biases = (None, None) if bias is None else jnp.split(bias, 2)
        halves = zip(jnp.split(kernel, 2, axis=-1), biases, strict=True)
        return tuple(Dense._affine(self, inputs, *half) for half in halves)


def projection(width: int, dtype: str = "float32", name: str | None = None) -> Dense:
    """An attention layer's query, key or value. PyTorch draws the three as one Xavier-uniform matrix."""
    return Dense(width, dtype, uniform(math.sqrt(6 / (width + 3 * width))), nn.initializers.zeros, name=name)


def output_projection(width: int, dtype: str = "float32", name: str | None = None) -> Dense:
    """An attention layer's last product, whose bias starts at zero."""
    return Dense(width, dtype, bias_init=nn.initializers.zeros, name=name)


class LayerNorm(nn.Module):
    """Layer normalisation, with PyTorch's epsilon.

    Flax's own multiplies the scale into the deviation first, which makes its gradient several times slower on a CPU.
    """

    @nn.compact
    def __call__(self, inputs: Float[Array, "*cells width"]) -> Float[Array, "*cells width"]:
        width = inputs.shape[-1]
        rows = inputs.reshape(-1, width).astype(jnp.float32)
        centred = rows - rows.mean(-1, keepdims=True)
        normalised = centred * jax.lax.rsqrt(jnp.mean(centred**2, -1, keepdims=True) + EPSILON)
        scale = self.param("scale", nn.initializers.ones, (width,))
        bias = self.param("bias", nn.initializers.zeros, (width,))
        return (normalised * scale + bias).reshape(inputs.shape).astype(inputs.dtype)


class RMSNorm(nn.Module):
    """Division by the root mean square, and a scale. Flax's own is slow for the same reason as its `LayerNorm`."""

    @nn.compact
    def __call__(self, inputs: Float[Array, "*cells width"]) -> Float[Array, "*cells width"]:
        rows = inputs.reshape(-1, inputs.shape[-1]).astype(jnp.float32)
        normalised = rows * jax.lax.rsqrt(jnp.mean(rows**2, -1, keepdims=True) + 1e-6)
        scale = self.param("scale", nn.initializers.ones, inputs.shape[-1:])
        return (normalised * scale).reshape(inputs.shape).astype(inputs.dtype)


def gelu(inputs: Array) -> Array:
    """The exact GELU, by the error function."""
    return 0.5 * inputs * (1 + jax.lax.erf(inputs / math.sqrt(2)))


def split_heads(inputs: Float[Array, "*cells width"], heads: int) -> Float[Array, "*cells head part"]:
    """Split the last axis into consecutive slices, one for each head."""
    return inputs.reshape(*inputs.shape[:-1], heads, -1)


def dropout_seed(module: nn.Module) -> UInt32[Array, " 2"]:
    """A fresh seed for `dropped`."""
    return jax.random.key_data(module.make_rng("dropout"))[:2]


def dropped(inputs: Array, seed: UInt32[Array, " 2"], first: UInt32[Array, ""] | int = 0) -> Array:
    """Dropout from a hash of each entry's position, counted from `first`.

    The hash fuses into its neighbours, where a mask from `jax.random` is a large array of its own.
    Windows are the leading axis, so padding a batch leaves the real windows' masks as they were.
    """
    offset, salt = seed
    bits = jax.lax.iota(jnp.uint32, inputs.size).reshape(inputs.shape) + (offset + first)
    # The finaliser of MurmurHash3, salted halfway.
    bits = ((bits ^ (bits >> 16)) * jnp.uint32(0x85EBCA6B)) ^ salt
    bits = (bits ^ (bits >> 13)) * jnp.uint32(0xC2B2AE35)
    return jnp.where(bits >= jnp.uint32(DROPOUT * 2**32), inputs / (1 - DROPOUT), 0)


def dropout(module: nn.Module, inputs: Array, training: bool) -> Array:
    """Dropout at the paper's rate, in training only."""
    return dropped(inputs, dropout_seed(module)) if training else inputs

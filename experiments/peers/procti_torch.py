"""The paper's network in plain PyTorch, to be timed beside ours. It takes our weights.

It computes as the authors' code does: the filters and the prototypes once for a window, and the encoder, the guide and
both attentions again at every diffusion step of every draw. It is given PyTorch's fused attention and norms.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from flax import traverse_util
from torch import Tensor
from torch.nn import functional

from procti_jax.models.layers import DROPOUT
from procti_jax.models.paper.network import ProCTI

_NORM_GROUPS = 4


class TorchProCTI(torch.nn.Module):
    """Variant E of `network`, with a copy of its `variables`. Arrays are [window, step, feature]."""

    def __init__(self, network: ProCTI, variables: dict[str, Any]) -> None:
        super().__init__()
        self.sizes = network
        for name, array in traverse_util.flatten_dict(variables["params"], sep="/").items():
            weight = torch.tensor(np.asarray(array))
            self.register_parameter(name, torch.nn.Parameter(weight.T.contiguous() if "kernel" in name else weight))
        for name, array in traverse_util.flatten_dict(variables["batch_stats"], sep="/").items():
            self.register_buffer(name, torch.tensor(np.asarray(array)))
        half = network.encoder_width // 2
        self.register_buffer("rates", (10.0 ** (torch.arange(half) / (half - 1) * 4.0).double()).float())
        self.register_buffer("signal_share", torch.tensor(network.schedule.signal_share, dtype=torch.float32))
        self.heads, self.layers, self.blocks = network.heads, network.encoder_layers, network.blocks

    def _weights(self, layer: str, *names: str) -> list[Any]:
        return [getattr(self, f"{layer}/{name}", None) for name in names]

    def _dense(self, layer: str, inputs: Tensor) -> Tensor:
        return functional.linear(inputs, *self._weights(layer, "kernel", "bias"))

    def _layer_norm(self, layer: str, inputs: Tensor) -> Tensor:
        return functional.layer_norm(inputs, inputs.shape[-1:], *self._weights(layer, "scale", "bias"))

    def _batch_norm(self, layer: str, tokens: Tensor) -> Tensor:
        weights = self._weights(layer, "mean", "var", "scale", "bias")
        return functional.batch_norm(tokens.flatten(0, 1), *weights, self.training).view(tokens.shape)

    def _dropout(self, inputs: Tensor) -> Tensor:
        return functional.dropout(inputs, DROPOUT, self.training)

    def _attend(self, layer: str, parts: list[Tensor], heads: int, dropout: float = 0.0) -> Tensor:
        """`parts` are the queries, keys and values, each [batch, position, width]."""
        query, key, value = (part.unflatten(-1, (heads, -1)).transpose(1, 2) for part in parts)
        mixed = functional.scaled_dot_product_attention(query, key, value, dropout_p=dropout * self.training)
        return self._dense(f"{layer}/out", mixed.transpose(1, 2).flatten(2))

    def _project(self, layer: str, *sources: Tensor) -> list[Tensor]:
        return [self._dense(f"{layer}/{name}", x) for name, x in zip(("query", "key", "value"), sources, strict=True)]

    def _transformer(self, layer: str, tokens: Tensor, guide: Tensor, norm: Callable[[str, Tensor], Tensor]) -> Tensor:
        attended = self._attend(layer, self._project(layer, guide, guide, tokens), self.heads, DROPOUT)
        tokens = norm(f"{layer}/norm1", tokens + self._dropout(attended))
        inner = self._dropout(functional.gelu(self._dense(f"{layer}/ff1", tokens)))
        return norm(f"{layer}/norm2", tokens + self._dropout(self._dense(f"{layer}/ff2", inner)))

    def condition(self, values: Tensor, visible: Tensor) -> tuple[Tensor, Tensor]:
        """The frequency signals with the regime vector added, and the side information. Hidden `values` are 0."""
        (windows, steps, features), sizes = values.shape, self.sizes
        spectrum = torch.fft.rfft(values, dim=1)
        is_high = torch.fft.rfftfreq(steps, device=values.device)[:, None] > sizes.cutoff
        largest = spectrum.abs().topk(sizes.dominant_bins, dim=1).indices
        is_dominant = torch.zeros_like(spectrum.real).scatter(1, largest, 1)
        high, dominant = (torch.fft.irfft(spectrum * keep, steps, dim=1) for keep in (is_high, is_dominant))

        tokens = self._dense("retriever/token", torch.stack([values, visible.float()], dim=-1))
        query = self._layer_norm("retriever/query_norm", tokens.mean((1, 2)))[:, None]
        bank = self._layer_norm("retriever/bank_norm", getattr(self, "retriever/bank")).expand(windows, -1, -1)
        context = self._attend("retriever", self._project("retriever", query, bank, bank), sizes.prototype_heads)
        dominant = dominant + self.strength * self._dense("retriever/regime", context)

        rates = 10000 ** -(torch.arange(0, sizes.time_embedding, 2, device=values.device) / sizes.time_embedding)
        angles = torch.arange(steps, device=values.device)[:, None] * rates
        time = torch.stack([angles.sin(), angles.cos()], dim=-1).flatten(1)
        parts = time, getattr(self, "side/feature_embedding")[:, None]
        side = torch.cat([part.expand(windows, features, steps, -1) for part in parts], dim=-1)
        return torch.stack([high, dominant], dim=-1).flatten(2), side

    def _guide(self, signals: Tensor, side: Tensor) -> Tensor:
        tokens = self._dense("encoder/input", signals)
        tokens = self._dropout(tokens * math.sqrt(tokens.shape[-1]) + getattr(self, "encoder/positions"))
        for layer in range(self.layers):
            tokens = self._transformer(f"encoder/layer{layer}", tokens, tokens, self._batch_norm)
        cells = self._dense("guide/expand", functional.gelu(tokens)).unflatten(-1, (-1, side.shape[1]))
        return functional.relu(self._dense("guide/mix", cells.permute(0, 3, 1, 2) + self._dense("guide/side", side)))

    def _across_features(self, layer: str, cells: Tensor, guide: Tensor) -> Tensor:
        windows, features, steps, width = cells.shape
        cells, guide = (part.transpose(1, 2).reshape(-1, features, width) for part in (cells, guide))
        query, key, value = self._project(layer, guide, guide, cells)
        key_slots, value_slots = self._weights(layer, "key_slots", "value_slots")
        mixed = self._attend(layer, [query, key_slots.T @ key, value_slots.T @ value], self.heads)
        channels = mixed.view(windows, steps * features, width).transpose(1, 2)
        channels = functional.group_norm(channels, _NORM_GROUPS, *self._weights(f"{layer}/norm", "scale", "bias"))
        return channels.unflatten(2, (steps, features)).permute(0, 3, 2, 1)

    def forward(
        self, values: Tensor, visible: Tensor, signals: Tensor, side: Tensor, noisy: Tensor, step: Tensor
    ) -> Tensor:
        """The predicted noise."""
        guide, angles = self._guide(signals, side), step[:, None] * self.rates
        embedding = functional.silu(self._dense("step/dense1", torch.cat([angles.sin(), angles.cos()], dim=-1)))
        embedding = functional.silu(self._dense("step/dense2", embedding))
        stream = functional.relu(self._dense("input", torch.stack([values, noisy * ~visible], dim=-1).transpose(1, 2)))
        skips = []
        for block in (f"block_{number}" for number in range(self.blocks)):
            cells = (stream + self._dense(f"{block}/step", embedding)[:, None, None]).flatten(0, 1)
            cells = self._transformer(f"{block}/time", cells, guide.flatten(0, 1), self._layer_norm)
            cells = self._across_features(f"{block}/feature", cells.view(stream.shape), guide)
            gate, signal = (self._dense(f"{block}/gate", cells) + self._dense(f"{block}/side", side)).chunk(2, dim=-1)
            residual, skip = self._dense(f"{block}/out", gate.sigmoid() * signal.tanh()).chunk(2, dim=-1)
            stream = (stream + residual) / math.sqrt(2)
            skips.append(skip)
        hidden = functional.relu(self._dense("head/hidden", sum(skips[1:], skips[0]) / math.sqrt(self.blocks)))
        return self._dense("head/out", hidden)[..., 0].transpose(1, 2)

    def loss(self, clean: Tensor, keep: Tensor) -> Tensor:
        """One round of Algorithm 1, with the cells outside `keep` hidden."""
        step = torch.randint(len(self.signal_share), clean.shape[:1], device=clean.device)
        noise, share, values = torch.randn_like(clean), self.signal_share[step, None, None], clean * keep
        noisy = share.sqrt() * clean + (1 - share).sqrt() * noise
        predicted = self(values, keep, *self.condition(values, keep), noisy, step)
        return ((predicted - noise) ** 2 * ~keep).sum() / (~keep).sum()

    @torch.no_grad()
    def draw(self, values: Tensor, visible: Tensor, noise: Callable[[int], Tensor]) -> Tensor:
        """One draw of Algorithm 2. `noise(0)` is its start, and `noise(i)` is added after the i-th step."""
        beta, share = self.sizes.schedule.beta, self.sizes.schedule.signal_share
        conditioning, noisy = self.condition(values, visible), noise(0)
        for level in reversed(range(len(beta))):
            step = torch.full(values.shape[:1], level, device=values.device)
            predicted = self(values, visible, *conditioning, noisy, step)
            noisy = (noisy - beta[level] / math.sqrt(1 - share[level]) * predicted) / math.sqrt(1 - beta[level])
            if level:
                variance = beta[level] * (1 - share[level - 1]) / (1 - share[level])
                noisy = noisy + math.sqrt(variance) * noise(len(beta) - level)
        return noisy

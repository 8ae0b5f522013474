"""ProCTI's ideas, arranged to train in minutes on a laptop."""

import math
import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Key, PRNGKeyArray
from ml_collections import ConfigDict

from procti_jax.data import masks
from procti_jax.data.scaling import Scaled
from procti_jax.data.windows import Cropper, Spans, Windows, cut
from procti_jax.models.fast import flow, gaussian, stand_ins
from procti_jax.models.fast.conditioner import Conditioner, Estimate
from procti_jax.models.fast.flow_denoiser import FlowDenoiser
from procti_jax.models.interpolation import Mask
from procti_jax.models.layers import initial_variables
from procti_jax.models.muon import muon
from procti_jax.models.noise import row_noise
from procti_jax.models.recipe import (
    Loss,
    Plan,
    Prediction,
    Variables,
    check_windows,
    window_shapes,
)

_VALIDATION_WINDOWS = 256
_PRIOR_CELLS = 1_000_000
# The spreads are trained to bound this share of the errors on their side.
_SPREAD_QUANTILE = 0.8
# The small denoiser learns quickly, so it trains on every fourth window only.
_FOR_DENOISER = slice(None, None, 4)


@dataclass(frozen=True)
class FastRecipe:
    """A `Recipe`: the conditioner gives each cell a centre and a spread, and a small flow draws around them."""

    conditioner: Conditioner
    denoiser: FlowDenoiser
    clock: bool
    window: int
    batch_size: int
    learning_rate: float
    mask_kind: str
    stand_in_count: int
    averaging: float = 0.98
    estimates_by_sampling: bool = False

    @classmethod
    def from_config(cls, config: ConfigDict, features: int) -> "FastRecipe":
        """The recipe that a config describes, for data with this many features."""
        model, train = config.model, config.train
        conditioner = Conditioner(
            width=model.width or (96 if features <= 48 else 128),
            stages=model.stages,
            prototypes=0 if model.variant == "A" else model.prototypes,
            cutoff=model.cutoff,
            dominant_bins=model.dominant_bins,
            frequency=model.frequency,
            cross_feature=model.cross_feature,
            cell_width=model.cell_width,
            dtype=model.dtype,
        )
        denoiser = FlowDenoiser(features, model.dtype)
        settings = config.data.window, train.batch_size, train.learning_rate, train.masks
        return cls(conditioner, denoiser, model.clock, *settings, model.stand_ins)

    def in_dtype(self, dtype: str) -> "FastRecipe":
        conditioner, denoiser = self.conditioner.clone(dtype=dtype), self.denoiser.clone(dtype=dtype)
        return replace(self, conditioner=conditioner, denoiser=denoiser)

    def plan(self, train: Scaled, validation: Scaled, seed: int, steps: int) -> Plan:
        steps = steps or self._budget(*train.values.shape)
        crop = Cropper(train.lengths, self.window)

        def batch(step: int) -> Spans:
            return crop(np.random.default_rng([seed, 0, step]), self.batch_size)

        held_out = Cropper(validation.lengths, self.window)(np.random.default_rng([seed, 1]), _VALIDATION_WINDOWS)
        return Plan(steps, batch, held_out, validate_every=max(math.ceil(steps / 12), 25), patience=6)

    def _budget(self, rows: int, features: int) -> int:
        """More steps for more rows, up to a few minutes' work for two cores."""
        affordable = 3000 * (96 * 31) / (max(self.window, 96) * (20 + max(features, 11)))
        return round(max(min(6 * math.sqrt(rows), affordable), 200 if rows > 500 else 100))

    def optimiser(self) -> optax.GradientTransformation:
        decay = optax.add_decayed_weights(0.05, partial(jax.tree.map, lambda leaf: leaf.ndim == 2))
        return optax.chain(muon(_is_hidden_matrix), decay, optax.scale(-self.learning_rate))

    def pace(self, step: Array | np.ndarray, steps: Array | np.ndarray) -> Float[Array, ""]:
        return jnp.minimum(jnp.minimum((step + 1) / 30, 1), 1.4 * (1 - step / steps))

    def initialise(self, key: PRNGKeyArray, train: Scaled) -> Variables:
        chex.assert_shape(train.values, (None, self.denoiser.features))
        crop_key, prior_key, weights_key = jax.random.split(key, 3)
        rows, features = train.values.shape
        count = int(np.clip(min(2 * rows, _PRIOR_CELLS // features) // self.window, 32, 512))
        generator = np.random.default_rng(np.asarray(jax.random.key_data(crop_key)))
        cropper = Cropper(train.lengths, self.window)

        def crop(count: int) -> Windows:
            return self._readable(cut(train, cropper(generator, count), self.window))

        windows = crop(count)
        if self.conditioner.cross_feature:
            prior = gaussian.fit(prior_key, windows, rows)
        else:
            prior = gaussian.independent(features, windows.clock.shape[-1])
        fitted = {"prior": prior._asdict()}
        if self.stand_in_count:
            fitted["stand_ins"] = stand_ins.fit(jax.random.fold_in(prior_key, 1), crop, self.stand_in_count)._asdict()
        return {"params": self._weights(weights_key, fitted), **fitted}

    def weight_shapes(self, variables: Variables) -> Variables:
        return jax.eval_shape(self._weights, jax.random.key(0), variables)

    def _weights(self, key: PRNGKeyArray, fitted: Variables) -> Variables:
        conditioner_key, denoiser_key = jax.random.split(key)
        # The prior's drift has a row for each input of the clock, and one for a constant.
        one = window_shapes(self.window, self.denoiser.features, clock=len(fitted["prior"]["drift"]) - 1)
        tokens = jax.ShapeDtypeStruct((1, self.window, self.conditioner.width), jnp.float32)
        time = jax.ShapeDtypeStruct((1,), jnp.float32)
        conditioner = initial_variables(self.conditioner, conditioner_key, one, *_fitted(fitted))
        denoiser = initial_variables(
            self.denoiser, denoiser_key, tokens, one.visible, one.values, time, method=FlowDenoiser.velocity
        )
        return {"conditioner": conditioner["params"], "denoiser": denoiser["params"]}

    def fallback(self, variables: Variables) -> Variables:
        """Linear interpolation as the centre, with the spreads and the denoiser as they were trained."""

        def zeroed(path: Any, leaf: Any) -> Any:
            name = jax.tree_util.keystr(path, simple=True, separator="/")
            moves_centre = re.fullmatch(
                r"prior/trust|stand_ins/chosen|params/conditioner/(stage\d+|cells)/(out/\w+|by_gap)", name
            )
            return np.zeros(leaf.shape, leaf.dtype) if moves_centre else leaf

        return jax.tree.map_with_path(zeroed, variables)

    def _readable(self, windows: Windows) -> Windows:
        return windows.hide(windows.visible)._replace(clock=windows.clock * self.clock)

    def _estimate(self, variables: Variables, windows: Windows) -> Any:
        weights = {"params": variables["params"]["conditioner"]}
        return self.conditioner.apply(weights, self._readable(windows), *_fitted(variables))

    def loss(self, variables: Variables, key: PRNGKeyArray, windows: Windows, training: bool) -> Loss:
        check_windows(windows, self.window, self.denoiser.features)
        mask_key, noise_key = jax.random.split(key)
        keep = masks.for_training(self.mask_kind, mask_key, jnp.asarray(windows.visible))
        targets = windows.targets(keep)
        truth = jnp.where(targets, windows.values, 0)
        estimate: Estimate = self._estimate(variables, windows.hide(keep))
        error = _masked_mean(jnp.abs(estimate.centre - truth), targets)
        intermediate = sum(_masked_mean(jnp.abs(fill - truth), targets) for fill in estimate.intermediate)

        # Quantile regression on the log of the error: blind to scale, and calm about spikes.
        residual = jax.lax.stop_gradient(truth - estimate.centre)
        spread = jnp.where(residual > 0, estimate.above, estimate.below)
        excess = jnp.log(jnp.abs(residual) + 1e-4) - jnp.log(spread)
        spread_loss = _masked_mean(jnp.maximum(_SPREAD_QUANTILE * excess, (_SPREAD_QUANTILE - 1) * excess), targets)

        standardised = jnp.where(targets, jnp.arcsinh(2 * residual / jax.lax.stop_gradient(spread)), 0)
        point, time, velocity = flow.corrupt(noise_key, standardised[_FOR_DENOISER])
        predicted: Any = self.denoiser.apply(
            {"params": variables["params"]["denoiser"]},
            jax.lax.stop_gradient(estimate.tokens[_FOR_DENOISER]),
            targets[_FOR_DENOISER],
            point,
            time,
            method="velocity",
        )
        flow_loss = _masked_mean((predicted - velocity) ** 2, targets[_FOR_DENOISER])

        # Errors count relative to their size, so that one balance of the terms suits every data set.
        size = jax.lax.stop_gradient(error) + 1e-4
        aids = _masked_mean(estimate.misfit + 0.3 * estimate.unexplained, jnp.any(windows.scorable, axis=1))
        return Loss((error + 0.2 * intermediate) / size + 0.07 * spread_loss + flow_loss + aids, error, {})

    def condition(self, variables: Variables, windows: Windows) -> tuple[Estimate, Any, Mask]:
        check_windows(windows, self.window, self.denoiser.features)
        estimate, drawn = self._estimate(variables, windows), ~jnp.asarray(windows.visible)
        guide = self.denoiser.apply(
            {"params": variables["params"]["denoiser"]}, estimate.tokens, drawn, method="prepare"
        )
        return estimate, guide, drawn

    def sample(self, variables: Variables, condition: Any, keys: Key[Array, "window step"], draws: int) -> Prediction:
        chex.assert_shape(keys, (None, self.window))
        estimate, guide, drawn = condition
        velocity: Any = partial(self.denoiser.apply, {"params": variables["params"]["denoiser"]}, guide, drawn)

        def one_draw(draw: Array) -> Array:
            residual = (
                jnp.sinh(jnp.clip(flow.sample(velocity, row_noise(keys, self.denoiser.features, draw)), -9, 9)) / 2
            )
            return estimate.centre + residual * jnp.where(residual > 0, estimate.above, estimate.below)

        samples = jax.lax.map(one_draw, jnp.arange(draws)) if draws else jnp.zeros((0, *drawn.shape))
        return Prediction(estimate.centre, estimate.below, estimate.above, samples, estimate.prototype_weights)

    def windows_at_once(self, draws: int, on_cpu: bool) -> int:
        return 32 if on_cpu else 256


def _fitted(variables: Variables) -> tuple[gaussian.Gaussian, stand_ins.StandIns | None]:
    """The parts that are fitted before training, and that it leaves alone."""
    stood_in = stand_ins.StandIns(**variables["stand_ins"]) if "stand_ins" in variables else None
    return gaussian.Gaussian(**variables["prior"]), stood_in


def _is_hidden_matrix(path: str) -> bool:
    return bool(
        re.fullmatch(
            r"conditioner/(stage\d/|cells/)?((input|block\d/(in|out)|attention/\w+)/kernel|block\d/taps)", path
        )
    )


def _masked_mean(errors: Float[Array, "*cells"], cells: Bool[Array | np.ndarray, "*cells"]) -> Float[Array, ""]:
    """The mean of `errors` over the true `cells`; 0 if there are none."""
    return jnp.where(cells, errors, 0).sum() / jnp.maximum(cells.sum(), 1)

"""The train and validation steps: pure, jitted, and mapped over a leading axis of seeds."""

from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from procti_jax.data.scaling import Scaled
from procti_jax.data.windows import Windows
from procti_jax.models.recipe import Recipe, Variables
from procti_jax.runtime.process import quick_to_compile

# Independent streams of one seed's randomness.
_INITIAL, _TRAINING, _VALIDATION = range(3)


class State(NamedTuple):
    """All that one step of training changes."""

    variables: Variables
    optimiser: Any
    # The moving average of "params"; empty for a recipe that keeps none.
    average: Any

    def served(self) -> Variables:
        """The variables that are validated and kept."""
        return {**self.variables, "params": self.average or self.variables["params"]}


class Position(NamedTuple):
    """Where each seed stands. The step is folded into the key, so a resumed run draws the same masks."""

    seed: Int[Array | np.ndarray, " seed"]
    step: Int[Array | np.ndarray, " seed"]
    steps: Int[Array | np.ndarray, " seed"]
    # False for a seed that has finished while others in its sweep go on.
    active: Bool[Array | np.ndarray, " seed"]
    # The run's learning rate over the recipe's, so that one program serves a sweep.
    rate: Float[Array | np.ndarray, " seed"] | np.float32 = np.float32(1)


def _key(seed: Any, stream: int, index: Any = 0) -> Array:
    return jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), stream), index)


def initial_state(recipe: Recipe, seed: int, train: Scaled) -> State:
    """The state of one seed before its first step."""
    return jax.device_get(with_optimiser(recipe, recipe.initialise(_key(seed, _INITIAL), train)))


def with_optimiser(recipe: Recipe, variables: Variables) -> State:
    """A state with these variables and a fresh optimiser."""
    params = variables["params"]
    return State(variables, _optimiser_state(recipe, params), params if recipe.averaging else {})


@partial(jax.jit, static_argnums=0)
def _optimiser_state(recipe: Recipe, params: Any) -> Any:
    """As one program; leaf by leaf, every shape would be compiled on its own."""
    return recipe.optimiser().init(params)


def _over_seeds(function: Any, *arguments: Any) -> Any:
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    # Mapping over one seed would turn every product into a slower batched one.
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], arguments)))


@cache
def jitted_train_step(layout: jax.sharding.Sharding | None = None, is_long_run: bool = False) -> Any:
    """The new state is laid out like the old one; left to choose, the compiler would have to compile twice."""
    options = None if is_long_run else quick_to_compile()
    return jax.jit(train_step, static_argnums=0, donate_argnums=1, out_shardings=layout, compiler_options=options)


def train_step(recipe: Recipe, state: State, position: Position, batch: Windows) -> tuple[State, Float[Array, " seed"]]:
    """One update for every seed, and its score before that. The score is NaN if the objective is not finite."""
    is_sweep = len(position.seed) > 1

    def update(state: State, position: Position, batch: Windows) -> tuple[State, Array]:
        def objective(params: Any) -> tuple[Array, Any]:
            loss = recipe.loss(
                {**state.variables, "params": params}, _key(position.seed, _TRAINING, position.step), batch, True
            )
            return loss.objective, loss

        params = state.variables["params"]
        gradients, loss = jax.grad(objective, has_aux=True)(params)
        changes, optimiser = recipe.optimiser().update(gradients, state.optimiser, params)
        pace = position.rate * recipe.pace(position.step, position.steps)
        params = optax.apply_updates(params, optax.tree.scale(pace, changes))
        average = state.average
        if recipe.averaging:
            # A short memory at first, or the initial weights would linger through a brief run.
            average = optax.incremental_update(
                params, average, jnp.maximum(1 - recipe.averaging, 9 / (position.step + 10))
            )
        updated = State({**state.variables, **loss.updated, "params": params}, optimiser, average)
        # A lone seed is always active, and a choice for each weight is slow to compile.
        updated = optax.tree.where(position.active, updated, state) if is_sweep else updated
        return updated, jnp.where(jnp.isfinite(loss.objective), loss.score, jnp.nan)

    return _over_seeds(update, state, position, batch)


@partial(jax.jit, static_argnums=0, compiler_options=quick_to_compile())
def validation_step(recipe: Recipe, state: State, position: Position, batch: Windows) -> Float[Array, " seed"]:
    """`position.step` numbers the validation batch, so that every validation sees the same masks."""

    def score(state: State, position: Position, batch: Windows) -> Array:
        return recipe.loss(state.served(), _key(position.seed, _VALIDATION, position.step), batch, False).score

    return _over_seeds(score, state, position, batch)

"""Train a group of seeds side by side, validating and saving as they go."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from procti_jax.data.scaling import Scaled
from procti_jax.data.windows import Spans, Windows, cut, pad_spans
from procti_jax.errors import Interrupted, ProctiError
from procti_jax.recipes.interface import Recipe
from procti_jax.runtime import sharding
from procti_jax.runtime.signals import deferred_signals
from procti_jax.training.member import Member
from procti_jax.training.monitor import Monitor
from procti_jax.training.step import State, Tick, jitted_train_step, validation_step


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


class Group:
    """The members' states, stacked along a seed axis and living on the devices."""

    def __init__(self, recipe: Recipe, members: Sequence[Member]) -> None:
        self.recipe, self.members = recipe, members
        self.layout = sharding.Layout(len(members))
        self._step = jitted_train_step(self.layout.by_seed)
        self.state: State = sharding.place(stack([member.state for member in members]), self.layout.by_seed)

    def _inputs(self, steps: Sequence[int], sources: Sequence[tuple[Scaled, Spans]]) -> tuple[Tick, Windows]:
        size = self.layout.padded(self.recipe.batch_size)
        batch = stack([cut(series, pad_spans(spans, size), self.recipe.window) for series, spans in sources])
        tick = Tick(
            seed=np.array([member.seed for member in self.members], np.int32),
            step=np.array(steps, np.int32),
            steps=np.array([member.plan.steps for member in self.members], np.int32),
            active=np.array([not member.progress.finished for member in self.members]),
        )
        return sharding.place(tick, self.layout.by_seed), sharding.place(batch, self.layout.by_seed_and_window)

    def next_inputs(self) -> tuple[Tick, Windows]:
        sources = [(member.train, member.plan.batch(member.progress.step)) for member in self.members]
        return self._inputs([member.progress.step for member in self.members], sources)

    def advance(self) -> jax.Array:
        """Start one step, and return its losses without waiting for them."""
        self.state, losses = self._step(self.recipe, self.state, *self.next_inputs())
        return losses

    def traced(self) -> jax.stages.Traced:
        """The train step as it would run, for analysis."""
        return self._step.trace(self.recipe, self.state, *self.next_inputs())

    def validate(self) -> np.ndarray:
        size = self.recipe.batch_size
        scores, weights = [], []
        for index in range(math.ceil(max(len(member.plan.validation) for member in self.members) / size)):
            sources = [(m.validation, m.plan.validation[index * size : (index + 1) * size]) for m in self.members]
            scores.append(validation_step(self.recipe, self.state, *self._inputs([index] * len(sources), sources)))
            weights.append([len(spans) for _, spans in sources])
        return np.average(sharding.fetch(scores), axis=0, weights=weights)

    def states(self) -> list[State]:
        stacked = sharding.fetch(self.state)
        return [jax.tree.map(lambda leaf, i=index: leaf[i], stacked) for index in range(len(self.members))]


def train(recipe: Recipe, members: Sequence[Member], checkpoint_every: int) -> None:
    """Bring every member to its end. Each keeps its own step, so they need not start or end together."""
    if all(member.progress.finished for member in members):
        return
    group = Group(recipe, members)
    with contextlib.closing(Monitor(members)) as monitor, deferred_signals() as signalled:
        _validate(group, monitor, [member for member in members if member.progress.step == 0])
        losses = group.advance()
        while active := [member for member in members if not member.progress.finished]:
            for member in active:
                member.progress.step += 1
            signal_number = sharding.agree(signalled())
            to_validate = [
                m for m in active if m.progress.step % m.plan.validate_every == 0 or m.progress.step >= m.plan.steps
            ]
            to_save = [m for m in active if m.folder and (signal_number or m.progress.step % checkpoint_every == 0)]
            pausing = bool(to_validate or to_save or signal_number)

            # The next step starts before this one's loss is read, so the devices never wait for the host.
            finished_losses, losses = losses, losses if pausing else group.advance()
            _record(monitor, members, sharding.fetch(finished_losses))
            if not pausing:
                continue
            _validate(group, monitor, to_validate)
            for member, state in zip(members, group.states(), strict=True):
                if member in to_save or (member in active and member.progress.finished):
                    member.save(state)
            if signal_number:
                raise Interrupted(signal_number)
            if not all(member.progress.finished for member in members):
                losses = group.advance()


def _record(monitor: Monitor, members: Sequence[Member], losses: np.ndarray) -> None:
    for member, loss in zip(members, losses, strict=True):
        if member.progress.finished:
            continue
        if not np.isfinite(loss):
            kept = f" The last good checkpoint, if one was saved, is still in {member.folder}." if member.folder else ""
            raise ProctiError(
                f"The loss of seed {member.seed} is not finite at step {member.progress.step}.{kept} "
                "Look for extreme values in the data, or lower train.learning_rate."
            )
        monitor.scalar(member, "loss", float(loss))
    monitor.stepped()


def _validate(group: Group, monitor: Monitor, due: Sequence[Member]) -> None:
    if not due:
        return
    for member, score, state in zip(group.members, group.validate(), group.states(), strict=True):
        if member in due:
            member.observe(float(score), state)
            monitor.validated(member, float(score))

"""Train a group of seeds side by side, validating and saving as they go."""

import contextlib
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from procti_jax.data.scaling import Scaled
from procti_jax.data.windows import Spans, Windows, cut, pad_spans
from procti_jax.errors import Interrupted, ProctiError
from procti_jax.models.recipe import Recipe
from procti_jax.runtime import memory, sharding
from procti_jax.runtime.signals import deferred_signals
from procti_jax.training.forecast import Forecast
from procti_jax.training.monitor import Monitor
from procti_jax.training.saving import Saver
from procti_jax.training.seed_run import SeedRun
from procti_jax.training.step import Position, State, jitted_train_step, validation_step

# On an H100, Triton's products save a tenth of a step's 28 ms, and take some 90 s to choose.
_LONG_RUN_STEPS = 30_000
# After the steps that the forecast times.
_REHEARSAL_STEP = 30
_LESS_MEMORY = (
    "Set train.seeds_at_once=1, or with the paper's model model.remat=True; neither changes the result. Otherwise set "
    "model.dtype=bfloat16, or lower train.batch_size, data.window or model.width, in a new workdir."
)


def stack(trees: Sequence[Any]) -> Any:
    """Stack trees of one structure along a new leading axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


class Group:
    """The runs' states, stacked along a seed axis and living on the devices."""

    def __init__(self, recipe: Recipe, runs: Sequence[SeedRun]) -> None:
        self.recipe, self.runs = recipe, runs
        self.layout = sharding.DeviceLayout(len(runs))
        self._step = jitted_train_step(self.layout.by_seed, max(run.plan.steps for run in runs) > _LONG_RUN_STEPS)
        self.state: State = sharding.place(stack([run.state for run in runs]), self.layout.by_seed)

    def _inputs(self, steps: Sequence[int], sources: Sequence[tuple[Scaled, Spans]]) -> tuple[Position, Windows]:
        size = self.layout.padded(self.recipe.batch_size)
        batch = stack([cut(series, pad_spans(spans, size), self.recipe.window) for series, spans in sources])
        position = Position(
            seed=np.array([run.seed for run in self.runs], np.int32),
            step=np.array(steps, np.int32),
            steps=np.array([run.plan.steps for run in self.runs], np.int32),
            active=np.array([not run.progress.finished for run in self.runs]),
            rate=np.array(
                [run.model.config.train.learning_rate / self.recipe.learning_rate for run in self.runs], "f4"
            ),
        )
        return sharding.place(position, self.layout.by_seed), sharding.place(batch, self.layout.by_seed_and_window)

    def next_inputs(self) -> tuple[Position, Windows]:
        """Each run's position and its next batch, on the devices."""
        sources = [(run.train, run.plan.batch(run.progress.step)) for run in self.runs]
        return self._inputs([run.progress.step for run in self.runs], sources)

    def advance(self) -> jax.Array:
        """Start one step, and return its losses without waiting for them."""
        self.state, losses = self._step(self.recipe, self.state, *self.next_inputs())
        return losses

    def traced(self) -> jax.stages.Traced:
        """The train step as it would run, for analysis."""
        return self._step.trace(self.recipe, self.state, *self.next_inputs())

    def validate(self) -> np.ndarray:
        """Each run's score on its validation windows."""
        size = self.recipe.batch_size
        scores, weights = [], []
        for index in range(math.ceil(max(len(run.plan.validation) for run in self.runs) / size)):
            sources = [(run.validation, run.plan.validation[index * size : (index + 1) * size]) for run in self.runs]
            scores.append(validation_step(self.recipe, self.state, *self._inputs([index] * len(sources), sources)))
            weights.append([len(spans) for _, spans in sources])
        return np.average(sharding.fetch(scores), axis=0, weights=weights)

    def states(self) -> list[State]:
        """Each run's state, copied back to the host."""
        stacked = sharding.fetch(self.state)
        return [jax.tree.map(lambda leaf, i=index: leaf[i], stacked) for index in range(len(self.runs))]


def train(recipe: Recipe, runs: Sequence[SeedRun], forecast: Forecast | None = None) -> None:
    """Bring every run to its end. Each keeps its own step, so they need not start or end together."""
    if all(run.progress.finished for run in runs):
        return
    with (
        memory.advising("training", _LESS_MEMORY),
        contextlib.closing(Monitor(runs, forecast)) as monitor,
        deferred_signals() as signalled,
        contextlib.closing(Saver(runs[0].model.config.train)) as saver,
    ):
        group = Group(recipe, runs)
        _validate(group, monitor, [run for run in runs if run.progress.step == 0 and run.plan.may_keep_initial])
        losses = group.advance()
        while active := [run for run in runs if not run.progress.finished]:
            for run in active:
                run.progress.step += 1
            signal_number = sharding.agree(signalled())
            to_validate = [
                run
                for run in active
                if run.progress.step % run.plan.validate_every == 0 or run.progress.step >= run.plan.steps
            ]
            due = saver.due([run.progress.step for run in active])
            to_save = [run for run, is_due in zip(active, due, strict=True) if run.folder and (signal_number or is_due)]
            pausing = bool(to_validate or to_save or signal_number)

            # The next step starts before this one's loss is read, so the devices never wait for the host.
            finished_losses, losses = losses, losses if pausing else group.advance()
            _record(monitor, runs, sharding.fetch(finished_losses))
            saver.check()
            if active[0].progress.step == _REHEARSAL_STEP:
                # So that a checkpoint on a signal need not wait for the compiler.
                saver.rehearse(partial(active[0].observed, active[0].model))
            if not pausing:
                continue
            _validate(group, monitor, to_validate)
            if to_save := [run for run in active if run in to_save or run.progress.finished]:
                states = {run: state for run, state in zip(runs, group.states(), strict=True) if run in to_save}
                for run, state in states.items():
                    # A loss shows broken weights only one step later.
                    _check_finite(run, state.variables["params"])
                saver.start([run.adopt(state) for run, state in states.items()])
            if signal_number:
                raise Interrupted(signal_number, saved=any(run.folder for run in runs))
            if not all(run.progress.finished for run in runs):
                losses = group.advance()


def _check_finite(run: SeedRun, tree: Any) -> None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)):
        kept = f" The last good checkpoint, if one was saved, is still in {run.folder}." if run.folder else ""
        raise ProctiError(
            f"The loss or the weights of {run.name.lower()} are not finite at step {run.progress.step}.{kept} "
            "Look for extreme values in the data, or lower train.learning_rate."
        )


def _record(monitor: Monitor, runs: Sequence[SeedRun], losses: np.ndarray) -> None:
    for run, loss in zip(runs, losses, strict=True):
        if not run.progress.finished:
            _check_finite(run, loss)
            monitor.scalar(run, "loss", float(loss))
    monitor.stepped()


def _validate(group: Group, monitor: Monitor, due: Sequence[SeedRun]) -> None:
    if not due:
        return
    if not any(len(run.plan.validation) for run in group.runs):
        for run in due:
            run.progress.finished = run.progress.step >= run.plan.steps
        return
    # Only a run that keeps its best weights needs them copied from the devices.
    states = group.states() if any(run.plan.patience for run in due) else [None] * len(group.runs)
    for run, score, state in zip(group.runs, group.validate(), states, strict=True):
        if run in due:
            run.observe(float(score), state)
            monitor.validated(run, float(score))

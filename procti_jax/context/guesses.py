"""One column's guesses at every row. None is made from the cell itself, so their errors are known where it is seen."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from procti_jax.context import ridge, similar
from procti_jax.context.cycles import from_neighbours
from procti_jax.context.memory import Memory
from procti_jax.context.ridge import Guess, Inputs, Ridge
from procti_jax.context.sheet import Line, Rows
from procti_jax.context.surroundings import Surroundings

NAMES = (
    *("mean", "near cycles", "far cycles", "long cycles", "levels", "changes", "slow changes", "identity", "apart"),
    *("prototypes", "splines", "ferns", "drifting"),
)
# A regression is fitted on so many rows, or on more if the sheet then has no more than so many cells.
_ROWS_FITTED, _CELLS_FITTED = 9000, 110_000
_LEADING = 6


class Guesses(NamedTuple):
    values: Float[np.ndarray, "guess row"]
    optimism: Float[np.ndarray, " guess"]
    # For each of NAMES, the guess that stands for it.
    slots: Int[np.ndarray, " name"]
    # How much of what the regressions on levels and on changes rest on is visible, at each row.
    support: Float[np.ndarray, "2 row"]
    # How much the relatives change at each row, by their weight in the regression on changes.
    stir: Line


@dataclass
class _Design:
    inputs: Inputs
    target: Line

    @cached_property
    def cases(self) -> Float[np.ndarray, "row part"]:
        return ridge.as_cases(self.inputs, self.target)


class Guesser:
    def __init__(self, around: Surroundings, column: int, memory: Memory) -> None:
        self._around, self._column, self._memory = around, column, memory
        self._sheet = around.setting.sheet
        self._target, self._visible = self._sheet.values[column], self._sheet.visible[column]
        self._closest = around.setting.closest[column]
        self._seen = self._sheet.visible[self._closest].astype(np.float32)
        # A relative's filled cell was guessed partly from this column, and would seem to predict it.
        self._trust = 0.05 + self._support(0.6 ** np.arange(len(self._closest))) ** 2
        self._fitted = self._thinned(np.flatnonzero(self._visible))
        seasons = np.array([profile.values[column] for profile in around.seasons])
        self._seasons = np.concatenate([seasons, self._sheet.earlier(seasons[1:3], 1)])

    def _support(self, importance: np.ndarray) -> Line:
        return (importance.astype(np.float32) @ self._seen + 1e-6) / np.float32(importance.sum() + 1e-6)

    def _design(self, relatives: np.ndarray, *, components: bool) -> _Design:
        around, leading = self._around, relatives[:_LEADING]
        parts = [around.fill[relatives]]
        parts += [fill[leading[: _LEADING // abs(steps)]] for steps, fill in around.shifted.items()]
        parts += [mean[leading[:4]] for mean in around.recent]
        parts += [around.seasons.near.values[leading[:4]], around.seasons.long.values[leading[:4]]]
        if components:
            parts.append(around.scores - around.components[:, self._column, None] * around.fill[self._column])
        return _Design(np.concatenate([*parts, self._seasons, around.setting.waves]), self._target)

    def _on_levels(self, name: str, design: _Design, penalties: tuple[float, ...] = ridge.PENALTIES) -> Ridge:
        rows = self._fitted
        return Ridge(*self._memory.recall(name, lambda: ridge.fit(design.cases[rows], self._trust[rows], penalties)))

    def _on_changes(self, name: str, design: _Design, lag: int) -> Ridge:
        def learn() -> Ridge:
            seen = np.flatnonzero(self._visible)
            # So many visible cells back, since a sparse column has few pairs at any one distance.
            count = min(lag, 1 + len(seen) // 20)
            within = self._thinned(np.flatnonzero(seen[:-count] >= self._sheet.first[seen[count:]]))
            before, now = seen[within], seen[within + count]
            changes = design.cases.take(now, 0)
            changes -= design.cases.take(before, 0)
            model = ridge.fit(changes, self._trust[now] * self._trust[before])
            left = (self._target - model.weights @ design.inputs)[self._fitted]
            return model._replace(intercept=np.partition(left, len(left) // 2)[len(left) // 2])

        return Ridge(*self._memory.recall(name, learn))

    def _thinned(self, rows: Rows) -> Rows:
        most = max(_ROWS_FITTED, _CELLS_FITTED // len(self._sheet.values)) // (3 if self._around.first else 1)
        return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // most]

    def _identity(self) -> Guess:
        """Nearly unshrunk and without the root, for a column that is a sum or a difference of others."""
        straight = self._around.straight
        inputs = np.concatenate([straight[self._closest], self._seasons[2:3]])
        model = self._on_levels("identity", _Design(inputs, straight[self._column]), (1e-6, 1e-3, 0.1))
        return self._sheet.units.take(np.array([self._column])).from_straight(model.guess(inputs)[0][None])[0], float(
            model.optimism
        )

    def _drifting(self, base: Line, inputs: Inputs) -> Line:
        """A correction whose coefficients are fitted anew for each block of rows, on the blocks around it."""
        rows = len(base)
        size = int(np.clip(rows // 24, 4, 48))
        cases = np.zeros((len(inputs) + 2, -(-rows // size) * size), np.float32)
        cases[:-2, :rows], cases[-2], cases[-1, :rows] = inputs, 1, np.nan_to_num(self._target - base)
        limit = 3 * np.abs(cases[-1]).sum() / max(self._visible.sum(), 1)
        cases[-1] = cases[-1].clip(-limit, limit)
        blocks = cases.reshape(len(cases), -1, size).swapaxes(0, 1)
        trust = np.pad(self._trust * self._visible, (0, cases.shape[1] - rows)).reshape(-1, 1, size)
        grams = from_neighbours((blocks * trust) @ blocks.swapaxes(1, 2), reach=6)
        sizes = np.diagonal(grams, axis1=1, axis2=2)[:, :-1, None]
        penalty = (0.01 * sizes + 4) * np.eye(len(cases) - 1)
        weights = np.linalg.solve(grams[:, :-1, :-1] + penalty, grams[:, :-1, -1:]).astype(np.float32)
        return base + (weights.swapaxes(1, 2) @ blocks[:, :-1]).ravel()[:rows]

    def _curved(self, made: dict[str, Guess], ranked: np.ndarray) -> dict[str, Guess]:
        """The guesses that correct the regression on levels. `ranked` are the relatives that count most."""
        (levels, optimism), slow = made["levels"], made["slow changes"][0]
        around, rows, memory = self._around, self._fitted, self._memory
        leading, waves, seasons = around.fill[ranked], around.setting.waves, self._seasons[1:4]
        fading = 0.8 ** np.arange(len(leading), dtype=np.float32)[:, None]
        support = self._support(np.isin(self._closest, ranked[:2]) + 0.2 * np.isin(self._closest, ranked))
        lesson = rows, self._target - levels, 0.03 + support[rows] ** 3

        queries = np.concatenate([levels[None], leading, seasons[:2], waves])
        # A relative that is itself filled says little about which rows are alike.
        seen = np.where(self._sheet.visible[ranked], fading**2, 0.1 * fading**2)
        steady = np.broadcast_to(
            np.array([0.2] * 2 + [0.04] * len(waves), np.float32)[:, None], (2 + len(waves), len(levels))
        )
        say = np.concatenate([0.1 + support[None] ** 2, seen, steady])
        alike = similar.by_prototypes(queries, say, self._sheet.ticks, rows, self._target, memory.within("prototypes"))
        bent, crossed = np.concatenate([levels[None], leading[:3]]), np.concatenate([waves, leading[:4], seasons])
        linear = np.concatenate([[slow, alike[0]], np.tanh(levels / 2) * crossed])
        splines = similar.by_splines(bent, linear, *lesson, memory.within("splines"))

        base = levels + splines[0]
        phases = [self._sheet.ticks % length for length in around.setting.cycles if length]
        groups = [
            ([base, slow - base, alike[0] - base], [3, 1, 2]),
            (leading, 2 * fading[:, 0] ** 2),
            ((leading - around.recent[0][ranked])[:3], fading[:3, 0]),
            (around.recent[1][ranked[:2]], fading[:2, 0]),
            ([support], [0.7 * bool(len(ranked))]),
            (seasons - base, [0.7, 0.7, 0.3]),
            (phases, [1.5] * len(phases)),
        ]
        inputs = np.array([line for lines, _ in groups for line in lines], np.float32)
        odds = np.concatenate([np.array(odds, float) for _, odds in groups])
        ferns = similar.by_ferns(inputs, odds, rows, self._target - base, lesson[2], memory.within("ferns"))
        curved, fern_optimism = base + ferns[0], optimism + splines[1] + ferns[1]
        drifting = self._drifting(curved, np.concatenate([[curved, slow], leading[:5], seasons[:2]]))
        return {
            "prototypes": alike,
            "splines": (base, optimism + splines[1]),
            "ferns": (curved, fern_optimism),
            "drifting": (drifting, 0.7 * fern_optimism),
        }

    def __call__(self) -> Guesses:
        around, count = self._around, len(self._closest)
        design, apart = self._design(self._closest, components=True), around.setting.apart[self._column]
        distant = self._design(apart[apart >= 0], components=False)
        on_levels, on_changes = self._on_levels("levels", design), self._on_changes("changes", design, 1)
        made = {"mean": (np.zeros_like(self._target), 0.0)}
        made |= {name: (season, 0.0) for name, season in zip(NAMES[1:4], self._seasons, strict=False)}
        made |= {"levels": on_levels.guess(design.inputs), "changes": on_changes.guess(design.inputs)}
        made["apart"] = self._on_changes("apart", distant, 24).guess(distant.inputs)
        by_level, by_change = (np.abs(model.weights[:count]) for model in (on_levels, on_changes))

        # The first pass only gives the second better relatives to read, which the plain regressions do well enough.
        if not around.first:
            made["slow changes"] = self._on_changes("slow changes", design, 8).guess(design.inputs)
            made["identity"] = self._identity()
            importance = by_level + by_change + 0.2 * 0.7 ** np.arange(count)
            made |= self._curved(made, self._closest[np.argsort(-importance, kind="stable")[:_LEADING]])
        names = [name for name in NAMES if name in made]
        values, optimism = (np.array(part, np.float32) for part in zip(*(made[name] for name in names), strict=True))
        slots = np.array([names.index(name if name in made else "levels") for name in NAMES])
        stir = by_change @ np.abs(around.shifted[-1][self._closest] - around.shifted[1][self._closest])
        return Guesses(values, optimism, slots, np.array([self._support(by_level), self._support(by_change)]), stir)

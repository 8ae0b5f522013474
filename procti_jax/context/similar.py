"""Guesses from rows that look like this one, where a straight line through the relatives will not do."""

from functools import reduce

import numpy as np
from jaxtyping import Float

from procti_jax.context import ridge
from procti_jax.context.memory import Arrays, Memory
from procti_jax.context.ridge import Cases, Guess, Inputs, Ridge
from procti_jax.context.sheet import Line, Rows

_SHELVES, _MOST_ON_A_SHELF = 9, 128
_FERNS, _FERN_DEPTH = 32, 5


def _regressed(
    inputs: Inputs, fitted: Rows, target: Line, trust: Cases, penalties: tuple[float, ...], memory: Memory
) -> Guess:
    def learn() -> Ridge:
        return ridge.fit(ridge.as_cases(inputs[:, fitted], target[fitted]), trust, penalties)

    return Ridge(*memory.recall("ridge", learn)).guess(inputs)


def by_prototypes(queries: Inputs, say: Inputs, ticks: np.ndarray, fitted: Rows, target: Line, memory: Memory) -> Guess:
    """The middle value of the prototype rows most like each row. `say` is how much each input counts there.

    The bank has shelves, each with rows from its own stretches of time. A row takes its nearest from every shelf but
    its own, so it never retrieves itself or the hours around it.
    """

    def stock() -> Arrays:
        stretch = int(np.clip(len(fitted) // (4 * _SHELVES), 1, 48))
        shelves = [fitted[ticks[fitted] // stretch % _SHELVES == shelf] for shelf in range(_SHELVES)]
        size = min(max(map(len, shelves)), _MOST_ON_A_SHELF)
        chosen = np.array([(rows if len(rows) else fitted)[np.arange(size) * len(rows) // size] for rows in shelves])
        return queries.T[chosen].astype(np.float16), target[chosen], np.array(stretch)

    bank, values, stretch = memory.recall("bank", stock)
    keys = bank.reshape(-1, len(queries)).T.astype(np.float32)
    keys, asked = np.concatenate([keys * keys, -2 * keys]), np.concatenate([say, say * queries]).T.copy()
    nearest = np.concatenate(
        [
            (rows @ keys).reshape(-1, *values.shape).argmin(axis=2)
            for rows in np.array_split(asked, 1 + len(asked) // 128)
        ]
    )
    found = values[np.arange(_SHELVES), nearest]
    found[np.arange(len(found)), ticks // stretch % _SHELVES] = np.inf
    return np.sort(found, axis=1)[:, 2:-3].mean(axis=1), 0.0


def by_splines(curved: Inputs, linear: Inputs, fitted: Rows, target: Line, trust: Cases, memory: Memory) -> Guess:
    """A broken line in each of the `curved` inputs, as a turbine's power is in the wind."""

    def place() -> tuple[Float[np.ndarray, "input knot"]]:
        shares = np.linspace(0, 1, int(np.clip(len(fitted) // 100, 2, 10)), endpoint=False)
        ordered = np.sort(curved.take(fitted, 1), axis=1)
        return (ordered[:, (np.sin(shares * np.pi / 2) * len(fitted)).astype(int)],)

    (knots,) = memory.recall("knots", place)
    hinges = np.maximum(curved[:, None] - knots[..., None], 0).reshape(-1, curved.shape[1])
    return _regressed(np.concatenate([hinges, linear]), fitted, target, trust, (2e-5, 1e-3, 0.05, 2), memory)


def by_ferns(inputs: Inputs, odds: np.ndarray, fitted: Rows, target: Line, trust: Cases, memory: Memory) -> Guess:
    """Boosted random ferns: each sorts the rows by five random questions, and corrects each kind's typical error."""

    def ask() -> Arrays:
        generator = np.random.default_rng(0)
        asked = generator.choice(len(inputs), (_FERN_DEPTH, _FERNS), p=odds / odds.sum())
        return asked, inputs[asked, generator.choice(fitted, asked.shape)]

    leaves = np.zeros((_FERNS, inputs.shape[1]), np.uint8)
    for asked, thresholds in zip(*memory.recall("questions", ask), strict=True):
        leaves += leaves + (inputs[asked] > thresholds[:, None])
    values, optimism = memory.recall("leaves", lambda: _boost(leaves.take(fitted, 1), target[fitted], trust))
    return reduce(np.add, map(np.take, values, leaves)), float(optimism)


def _boost(leaves: np.ndarray, errors: Cases, trust: Cases) -> Arrays:
    """Every fifth stretch of rows only watches: it says when to stop, and how far the fit flatters itself."""
    values, watching = (
        np.zeros((_FERNS, 2**_FERN_DEPTH), np.float32),
        np.arange(len(errors)) * 15 // len(errors) % 5 == 2,
    )
    fitting, sizes = trust * ~watching, np.abs(errors)
    split = np.array([watching, ~watching], np.float32)
    floor, history = 0.3 * sizes.mean() + 1e-6, [split @ sizes]
    for value, leaf in zip(values, leaves.astype(np.intp), strict=True):
        weights = fitting / np.maximum(sizes, floor)
        totals = np.bincount(leaf, weights, len(value)) + 15 * weights.mean() + 1e-9
        value[:] = 0.6 * np.bincount(leaf, weights * errors, len(value)) / totals
        errors = errors - value.take(leaf)
        sizes = np.abs(errors)
        history.append(split @ sizes)
    watched, fitted = np.log((np.array(history) + 1e-6) / (history[0] + 1e-6)).T
    kept = max(int(watched.argmin()), 4)
    values[kept:] = 0
    return values, np.float32(np.clip(watched[kept] - fitted[kept], 0, 3))

"""Small tables to train on: crops of real and generated ones, with gaps of every kind cut in."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from experiments.harness import corpus, study
from experiments.pretrain import generated
from experiments.pretrain.examples import ExampleCollector, Examples
from experiments.pretrain.generated import log_uniform
from procti_jax.filler.core import outages
from procti_jax.filler.core.cycles import Cycles
from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.layouts import Layout
from procti_jax.filler.core.panel import Panel
from procti_jax.filler.methods.mixer.forward import Weights
from procti_jax.filler.methods.mixer.passes import Mixer
from procti_jax.filler.prepare.panels import Clock, panel_of

_GENERATED_SHARE = 0.4
_MOST_CELLS = 50_000
_PAIRS = 600


class Wide(NamedTuple):
    values: Float[np.ndarray, "column row"]
    stations: Int[np.ndarray, " column"]
    cycles: Cycles

    @classmethod
    def of(cls, panel: Panel) -> "Wide":
        layout = Layout.wide(panel, panel.names, FittedState.empty())
        order = np.lexsort((layout.features, layout.stations))
        return cls(layout.to_matrix(panel.values)[order], layout.stations[order], panel.cycles)


def _crop(generator: np.random.Generator, table: Wide, rows: int, columns: int) -> Wide:
    """With other steps, directions and signs, since a few dozen tables are soon learned by heart."""
    values, stations, cycles = table
    coarser = int(generator.choice([1, 1, 1, 2, 3, 4, 6, 12, round(cycles.short) or 1]))
    if coarser > 1 and values.shape[1] // coarser >= min(rows, 400):
        blocks = values[:, : values.shape[1] // coarser * coarser].reshape(len(values), -1, coarser)
        values = blocks[..., 0] if generator.random() < 0.5 else blocks.mean(axis=2)
        lengths = [length / coarser for length in cycles if length >= 2 * coarser]
        cycles = (
            Cycles(*lengths) if len(lengths) == 3 else Cycles(*lengths[:1], 0, *lengths[-1:]) if lengths else Cycles()
        )
    start = generator.integers(max(values.shape[1] - rows, 0) + 1)
    values = values[:, start : start + rows]
    columns = min(max(columns, int(generator.random() * 8000 / values.shape[1])), len(values))
    together = generator.integers(len(values) - columns + 1) + np.arange(columns)
    chosen = together if generator.random() < 0.5 else generator.choice(len(values), columns, replace=False)
    values = values[chosen, :: -1 if generator.random() < 0.2 else 1]
    signs = np.where(generator.random((columns, 1)) < 0.12, -1, 1)
    return Wide(values * signs, np.unique(stations[chosen], return_inverse=True)[1], cycles)


def _gaps(generator: np.random.Generator, table: Wide) -> outages.Hidden:
    columns, rows = shape = table.values.shape
    shares = np.array(outages.SHARES) * np.exp(0.6 * generator.standard_normal(4)).clip(max=3)
    hidden = outages.typical(generator, table.stations, rows, shares * generator.choice([0.3, 1, 1, 1])) >= 0
    if (chance := generator.random()) < 0.12:
        rates = generator.uniform(0.02, 0.9) * generator.uniform(0.3, 1, (columns, 1)) ** generator.integers(2)
        hidden |= generator.random(shape) < rates
    elif chance < 0.45:
        groups = generator.integers(0, generator.integers(1, 2 * columns), columns)
        length = log_uniform(generator, 1, max(rows / 4, 2))
        hidden |= outages.stretches(generator, (groups.max() + 1, rows), generator.uniform(0.03, 0.25), length)[groups]
    return hidden


def _as_panel(values: np.ndarray, cycles: Cycles, start: int = 0) -> Panel:
    return Panel(values.T, np.array([values.shape[1]]), np.array([start]), ("",), True, cycles)


def _as_patients(generator: np.random.Generator, values: np.ndarray, cycles: Cycles) -> Panel:
    """Short series that share no time: pieces of the rows, or each column as a series of its own."""
    columns, rows = values.shape
    if columns >= 6 and generator.random() < 0.4:
        lengths, starts, cells = np.full(columns, rows), np.zeros(columns, int), values.reshape(-1, 1)
    else:
        starts = np.unique(np.append(0, generator.integers(rows, size=int(rows / log_uniform(generator, 15, 300)))))
        lengths = np.diff(starts, append=rows)
        levels = generator.standard_normal((len(starts), columns)) * generator.choice([0, 0.2, 0.6])
        cells = values.T * np.repeat(np.exp(0.5 * levels), lengths, axis=0)
    return Panel(cells, lengths, starts, tuple(map(str, range(len(starts)))), False, cycles)


def collect(seed: tuple[int, ...], tables: list[Wide], weights: Weights) -> Examples | None:
    generator = np.random.default_rng(seed)
    rows = int(log_uniform(generator, 10, 300) if generator.random() < 0.12 else log_uniform(generator, 200, 25_000))
    columns = max(1, min(int(log_uniform(generator, 1, 40)), _MOST_CELLS // rows))
    if not tables or generator.random() < _GENERATED_SHARE:
        table = Wide(*generated.table(generator, rows, columns))
    else:
        odds = np.log([table.values.size / 300 + 2 for table in tables])
        table = _crop(generator, tables[generator.choice(len(tables), p=odds / odds.sum())], rows, columns)
    shown = np.where(_gaps(generator, table), np.nan, table.values)
    if np.isnan(shown).all():
        return None
    state, rows = FittedState.empty(), shown.shape[1]

    def fill(layout: Layout, truth: np.ndarray) -> Examples | None:
        collector = ExampleCollector(layout.matrix, layout.scale(truth))
        Mixer(weights, table.cycles, every_column=True, observer=collector).fill(
            layout.matrix, layout.in_panel & ~layout.matrix.visible, state
        )
        return collector.examples(generator, _PAIRS)

    if (chance := generator.random()) < 0.1:
        panel, truth = (_as_patients(np.random.default_rng(seed), part, table.cycles) for part in (shown, table.values))
        return fill(Layout.stacked(panel, (), state), truth.values)
    if chance > 0.2 or rows < 100 or np.isnan(shown[:, : (split := int(0.7 * rows))]).all():
        return fill(Layout.wide(_as_panel(shown, table.cycles), ("",), state), table.values.T)

    # Later files, down to single rows, are filled with what the first part taught.
    fill(Layout.wide(_as_panel(shown[:, :split], table.cycles), ("",), state), table.values[:, :split].T)
    parts = []
    for _ in range(4):
        start = split if generator.random() < 0.2 else generator.integers(split, rows)
        later = table.values[:, start : start + int(log_uniform(generator, 1, 1000))]
        hidden = np.isnan(shown[:, start : start + later.shape[1]]) | (generator.random((len(later), 1)) < 0.15)
        panel = _as_panel(np.where(hidden, np.nan, later), table.cycles, start)
        parts.append(fill(Layout.wide(panel, ("",), state), later.T))
    return Examples.joined(parts)


@cache
def _read(path: Path) -> Wide:
    table = corpus.read(path)
    return Wide.of(panel_of(table, table.learnable, Clock.of(table)))


def run(flags: study.Flags, paths: tuple[Path, ...], weights: Weights, numbers: range) -> Examples | None:
    tables = list(map(_read, paths))
    return Examples.joined([collect((flags.seed, number), tables, weights) for number in numbers])

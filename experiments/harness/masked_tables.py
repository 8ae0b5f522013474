"""A real table with gaps of four kinds cut in, and the errors of a fill on it."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.harness import corpus, study
from procti_jax.data.series import Series
from procti_jax.filler.core import outages
from procti_jax.filler.core.fitted_state import FittedState
from procti_jax.filler.core.layouts import Layout
from procti_jax.filler.core.panel import Cells, Panel
from procti_jax.filler.distribution.bounds import BoundedDistribution, Rules
from procti_jax.filler.methods.interface import Purpose
from procti_jax.filler.methods.options import FitOptions
from procti_jax.filler.pipeline.fit import fit_panel
from procti_jax.filler.prepare.panels import Clock, panel_of
from procti_jax.filler.tables.time.steps import period_bounds
from procti_jax.filler.validate.accuracy import Accuracy


def parser(about: str | None) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=about)
    flags.add_argument("folder", type=Path, help="of tables; an index.csv may give each `name` a `role`")
    flags.add_argument("--role", default="trial")
    flags.add_argument("--tables", nargs="*", help="only these; with none, only print what is recorded")
    flags.add_argument("--exclude", nargs="*", default=[], help="columns that have no plain error, such as angles")
    flags.add_argument("--seed", type=int, default=1)
    flags.add_argument("--workers", type=int, default=1)
    flags.add_argument("--results", type=Path, default=study.RESULTS)
    return flags


def chosen(flags: study.Flags) -> list[str]:
    return [name for name in corpus.paths(flags.folder, flags.role) if flags.tables is None or name in flags.tables]


class MaskedTable(NamedTuple):
    names: tuple[str, ...]
    truth: Panel
    # The stations side by side.
    wide: Layout
    # Each cell's place in KINDS, or -1 if it is not hidden.
    kinds: np.ndarray
    # Each row's calendar month, if the table has dates.
    months: np.ndarray | None

    @classmethod
    def of(cls, flags: study.Flags, name: str) -> "MaskedTable":
        table = corpus.read(corpus.paths(flags.folder, flags.role)[name])
        names = tuple(column for column in table.learnable if column not in flags.exclude)
        truth = panel_of(table, names, Clock.of(table))
        wide = Layout.wide(truth, truth.names, FittedState.empty())
        generator = np.random.default_rng(flags.seed)
        kinds = outages.typical(generator, wide.stations, len(wide.matrix.ticks), outages.SHARES)
        months = period_bounds(table.grid.wall, truth.lengths, "month")[0] if table.has_calendar else None
        return cls(names, truth, wide, wide.to_panel(np.where(wide.matrix.visible, kinds, -1), -1), months)

    @property
    def shown(self) -> Panel:
        return self.truth.without(self.kinds >= 0)

    def fill(self, effort: str, kinds: Mapping[str, str]) -> tuple[BoundedDistribution, Accuracy]:
        """As `procti impute` would, with screening and relations."""
        shown = self.shown
        found = fit_panel(shown, self.names, kinds, FitOptions(effort=effort), Purpose())
        distribution = BoundedDistribution(
            found.prediction.distribution,
            Series(shown.values, shown.lengths),
            [Rules(found.domains, found.prediction.relations)],
            np.isnan(shown.values),
            suspect=found.prediction.suspects > 0,
        )
        return distribution, found.accuracy

    def by_kind(self, figures: Cells, prefix: str) -> dict[str, float]:
        cells = {"all": self.kinds >= 0} | {kind: self.kinds == place for place, kind in enumerate(outages.KINDS)}
        return {f"{prefix}_{kind}": figures[hidden].mean() for kind, hidden in cells.items() if hidden.any()}

    def errors(self, filled: Cells) -> dict[str, float]:
        """In the deviations of each station's column."""
        errors = self.wide.to_matrix(np.abs(filled - self.truth.values)) / self.wide.matrix.scaler.plain_deviation
        return self.by_kind(self.wide.to_panel(errors), "mae")

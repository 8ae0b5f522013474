"""The mixer's predictive distribution for a panel's gaps, gathered from the blocks that it was filled in."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Int

from procti_jax.filler.core.matrix import GapShapes
from procti_jax.filler.core.panel import Cells, Panel
from procti_jax.filler.core.predictions import Contributions, PerGap, WindowWeights
from procti_jax.filler.methods.mixer import attribution, copula
from procti_jax.filler.methods.mixer.blocks import FilledMatrix
from procti_jax.filler.methods.mixer.forward import PROTOTYPES

# Prototype weights are reported for windows of this many rows.
_WINDOW = 96
_DRAWING_STREAM = 104
_TINY = 1e-9


class _BlockGaps:
    """One block's gap cells, column by column, and where each lies among the panel's."""

    def __init__(self, block: FilledMatrix, gap_numbers: Int[np.ndarray, "row feature"]) -> None:
        self.block, layout = block, block.layout
        # A block may hold more features than the panel, as context.
        extra_features = max(layout.features.max() + 1 - gap_numbers.shape[1], 0)
        numbers = np.pad(gap_numbers[block.rows], ((0, 0), (0, extra_features)), constant_values=-1)
        on_matrix = layout.to_matrix(numbers, -1)
        self.on_matrix = on_matrix >= 0
        self.numbers = on_matrix[self.on_matrix]
        self._cells = np.nonzero(self.on_matrix)
        self._limits = block.floors.at(self._cells) if np.isfinite(block.floors.limits).any() else None

    def scale(self, values: PerGap) -> np.ndarray:
        return self.block.layout.scale_at(values[self.numbers], self._cells)

    def unscale(self, standard: PerGap) -> np.ndarray:
        return self.clip(self.block.layout.unscale_at(standard[self.numbers].astype(np.float32), self._cells))

    def clip(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values, *self._limits) if self._limits else values


class MixerPrediction:
    """A `GapPrediction`. A gap that no block covers has NaN."""

    def __init__(
        self,
        panel: Panel,
        stations: tuple[str, ...],
        blocks: Sequence[FilledMatrix],
        alternatives: Sequence[Cells] = (),
    ) -> None:
        self._panel, self._stations, missing = panel, stations, np.isnan(panel.values)
        self._count = int(missing.sum())
        numbers = np.full(missing.shape, -1, np.int32)
        numbers[missing] = np.arange(self._count)
        self._parts = [_BlockGaps(block, numbers) for block in blocks]
        self.centre = self._of_blocks(lambda block: block.prediction.centre)
        offered = (fill[missing] for fill in alternatives)
        self.alternatives = tuple(np.where(np.isnan(fill), self.unscale(self.centre), fill) for fill in offered)
        self.below = self._of_blocks(lambda block: block.prediction.below)
        self.above = self._of_blocks(lambda block: block.prediction.above)
        self.level_spread = self._of_blocks(lambda own: own.level_spread[:, None] * own.layout.matrix.unmeasured())
        shapes = [[grid[part.on_matrix] for grid in part.block.layout.matrix.gap_shapes()] for part in self._parts]
        self.gaps = GapShapes._make(self._joined([own[n] for own in shapes], 0) for n in range(len(GapShapes._fields)))

    def _joined(self, pieces: Sequence[np.ndarray], empty: float = np.nan) -> np.ndarray:
        whole = np.full(self._count, empty, np.result_type(empty, *pieces))
        # Backwards, so that the first block to cover a cell decides it.
        for part, piece in zip(self._parts[::-1], pieces[::-1], strict=True):
            whole[part.numbers] = piece
        return whole

    def _of_blocks(self, grid_of: Callable[[FilledMatrix], np.ndarray], empty: float = np.nan) -> np.ndarray:
        return self._joined([grid_of(part.block)[part.on_matrix] for part in self._parts], empty)

    def scale(self, values: PerGap) -> PerGap:
        return self._joined([part.scale(values) for part in self._parts])

    def unscale(self, standard: PerGap) -> PerGap:
        return self._joined([part.unscale(standard) for part in self._parts])

    def clip(self, values: PerGap) -> PerGap:
        """Hold values within the floors and ceilings of every block that covers them."""
        clipped = values.copy()
        for part in self._parts:
            clipped[part.numbers] = part.clip(clipped[part.numbers])
        return clipped

    def draw(self, count: int, seed: int, level_share: PerGap) -> Iterator[PerGap]:
        generator = np.random.default_rng([seed, _DRAWING_STREAM])
        streams = [
            copula.draw_scores(part.block, part.on_matrix, level_share[part.numbers], generator, count)
            for part in self._parts
        ]
        return (self._joined([next(stream) for stream in streams], 0.0) for _ in range(count))

    def prototype_weights(self) -> WindowWeights:
        """Each window's first row, and the share of its filled cells that attended most to each prototype."""
        panel = self._panel
        chosen = self._of_blocks(lambda block: block.prediction.prototype.astype(int), -1)
        begins = (panel.ticks - panel.starts[panel.series_of_row]) % _WINDOW == 0
        window = np.cumsum(begins)[np.nonzero(np.isnan(panel.values))[0]] - 1
        # A window with no gap retrieved nothing, and so gets even weights.
        counts = np.full((begins.sum(), PROTOTYPES), _TINY)
        np.add.at(counts, (window[chosen >= 0], chosen[chosen >= 0]), 1)
        return np.flatnonzero(begins), counts / counts.sum(axis=1, keepdims=True)

    def sources(self, owners: Int[np.ndarray, " feature"]) -> Contributions:
        """What the fills of the main block drew on."""
        main = max((part.block for part in self._parts), key=lambda block: isinstance(block.rows, slice), default=None)
        return attribution.sources(main, self._panel.cycles, self._stations, owners) if main else {}

"""Made-up tables: shared causes of many kinds, seen through lagging, bending and noisy sensors."""

import numpy as np
from jaxtyping import Float
from scipy import signal, special

from procti_jax.filler.core.cycles import Cycles

Line = Float[np.ndarray, " row"]
_STEPS = (300, 600, 900, 1800, 3600, 3600, 3600, 86400, 86400, 604800, 2629746)


def log_uniform(generator: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(generator.uniform(np.log(low), np.log(high))))


def _standard(line: Line) -> Line:
    return (line - line.mean()) / (line.std() + 1e-9)


def _lagging(line: Line, rows: float) -> Line:
    decay = np.exp(-1 / rows)
    return signal.lfilter([1 - decay], [1, -decay], line - line.mean()) + line.mean()


class _World:
    def __init__(self, generator: np.random.Generator, rows: int, cycles: Cycles) -> None:
        self.random, self.rows, self.cycles = generator, rows, cycles
        self.day = cycles.short or log_uniform(generator, 6, 200)
        self.time = np.arange(rows) + generator.integers(10**5)

    def between(self, low: float, high: float) -> float:
        return log_uniform(self.random, low, high)

    def shocks(self) -> Line:
        shocks = self.random.standard_t(self.random.choice([3, 5, 30]), self.rows)
        restless = _standard(_lagging(self.random.standard_normal(self.rows), self.between(5, 200)))
        return shocks * np.exp(self.random.choice([0, 0.3, 0.7]) * restless)

    def wander(self, shortest: float = 1, longest: float = 1000) -> Line:
        memory = self.between(shortest, longest)
        line = _lagging(self.shocks(), memory)
        return _standard(_lagging(line, self.between(0.3, memory + 1)) if self.random.random() < 0.5 else line)

    def shape(self, period: float, harmonics: int) -> Line:
        orders = np.arange(1, max(min(harmonics, int(period / 2)), 1) + 1)[:, None]
        sizes = self.random.standard_normal(orders.shape) / orders ** self.random.uniform(0.7, 2)
        angles = 2 * np.pi * (orders * self.time / period + self.random.random(orders.shape))
        return _standard((sizes * np.sin(angles)).sum(axis=0))

    def routine(self) -> Line:
        """Working days, days off and holidays, in an amount that drifts."""
        days = (self.time // self.day).astype(int)
        off = (days % 7 >= 5) | (self.random.random(days.max() + 1) < 0.03)[days]
        working = self.shape(self.day, 8)
        resting = self.random.uniform(0.3, 1) * working + self.random.uniform(0, 0.7) * (self.shape(self.day, 4) - 1)
        amount = np.exp(self.random.uniform(0, 0.4) * self.wander(self.day, 60 * self.day))
        return _standard((np.where(off, resting, working) + self.random.uniform(0, 3)) * amount)

    def sunshine(self) -> Line:
        sun = np.maximum(np.sin(2 * np.pi * self.time / self.day) + self.random.uniform(-0.3, 0.3), 0)
        return _standard(sun * special.expit(1 + 2 * self.wander(2, 3 * self.day)))

    def storms(self) -> Line:
        return _standard(np.maximum(self.wander(0.5, 10) - self.random.uniform(0.3, 1.5), 0) ** 1.5)

    def floods(self) -> Line:
        rain = self.storms()
        return _standard(_lagging(rain, self.between(1, 10)) + 3 * _lagging(rain, self.between(10, 200)))

    def regimes(self) -> Line:
        changes = np.cumsum(self.random.random(self.rows) < 1 / self.between(10, 1000))
        return _standard(self.random.standard_normal(changes[-1] + 1)[changes])

    def ringing(self) -> Line:
        angle, radius = 2 * np.pi / self.between(4, 100), 1 - self.between(0.002, 0.2)
        return _standard(signal.lfilter([1], [1, -2 * radius * np.cos(angle), radius**2], self.shocks()))

    def seasons(self) -> Line:
        return _standard(self.shape(self.cycles.year or 30 * self.day, 3) + self.between(0.1, 1) * self.wander(3, 300))

    def weather(self) -> Line:
        swing = self.shape(self.day, 3) * np.exp(0.4 * self.wander(self.day / 2, 4 * self.day))
        return _standard(self.between(0.2, 1.5) * swing + self.wander(self.day / 2, 10 * self.day))

    def cause(self) -> Line:
        kinds = [self.wander, self.routine, self.weather, self.seasons] * 2
        kinds += [self.wander, self.sunshine, self.storms, self.floods, self.regimes, self.ringing]
        return kinds[self.random.integers(len(kinds))]()

    def reading(self, line: Line, kind: int, noise: float) -> Line:
        noisy = _standard(line) + noise * self.shocks()
        match kind:
            case 0:
                return np.exp(np.clip(self.random.uniform(0.4, 1.2) * noisy, -6, 6))
            case 1:
                return np.maximum(noisy + self.random.uniform(-0.7, 1), 0)
            case 2:
                return np.clip(1.2 * special.expit(2.5 * noisy) - 0.1, 0, 1)
            case 3:
                return self.random.poisson(self.between(0.5, 100) * np.logaddexp(0, 1.5 * _standard(line))) * 1.0
            case 4:
                return np.round(noisy * self.between(1, 10))
        return noisy


def table(generator: np.random.Generator, rows: int, columns: int) -> tuple[np.ndarray, np.ndarray, Cycles]:
    """The values, as [column, row]; each column's station; and the calendar's cycles."""
    cycles = Cycles.of_calendar(generator.choice(_STEPS)) if generator.random() < 0.85 else Cycles()
    world = _World(generator, rows, cycles)
    if (chance := generator.random()) < 0.16:
        # Nothing to learn, so that the mixer knows a coincidence when it sees one.
        walks = generator.standard_normal((columns, rows)).cumsum(axis=1)
        return walks if chance < 0.12 else np.array([world.wander() for _ in walks]), np.arange(columns), cycles

    variables = columns if chance < 0.55 else int(generator.integers(1, min(columns, 6) + 1))
    shared = np.array([world.cause() for _ in range(generator.integers(1, 6))])
    loadings = generator.standard_normal((variables, len(shared))) ** 3
    kinds, noises = generator.integers(0, 10, variables), [world.between(0.01, 0.6) for _ in range(variables)]
    locality, values = world.between(0.05, 1), []
    for column in range(columns):
        if (variable := column % variables) == 0:
            local = shared + locality * np.array([world.wander(1, 100) * (0.5 + np.abs(line)) / 2 for line in shared])
        line = _standard((loadings[variable] * (1 + 0.2 * generator.standard_normal(len(shared)))) @ local)
        if generator.random() < 0.25:
            line = _standard(_lagging(np.roll(line, generator.integers(3)), world.between(0.3, 40)))
        if generator.random() < 0.3:
            line = line * (1 + 0.4 * np.tanh(local[-1] if generator.random() < 0.5 else world.wander(100, 3000)))
        line = line + world.between(0.02, 0.7) * (world.wander() if generator.random() < 0.6 else world.cause())
        values.append(world.reading(line, kinds[variable], noises[variable]))
    if columns > 3 and generator.random() < 0.1:
        values[-1] = values[0] + values[1] * values[0].std() / (values[1].std() + 1e-9)
    return np.array(values), np.arange(columns) // variables, cycles

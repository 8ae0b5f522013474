"""Make the mixer's weights: python -m experiments.pretrain FOLDER

The features of a cell depend on the pass before it, and so on the weights. A short first round makes rough ones,
and those gather the examples for the second.
"""

import argparse
import logging
from pathlib import Path

import numpy as np
from tqdm.auto import tqdm

from experiments.harness import corpus, study, workers
from experiments.pretrain import network, tasks, training
from experiments.pretrain.examples import Examples
from procti_jax.filler.methods.mixer import weights as mixer_weights
from procti_jax.filler.methods.mixer.forward import Weights

_log = logging.getLogger("procti_jax.pretrain")
_FIRST_ROUND_SHARE = 0.05
_EPISODES_PER_JOB = 25
_LEARNING_RATE = 1.5e-3


def gather(flags: study.Flags, weights: Weights, numbers: range) -> Examples:
    paths = tuple(path for name, path in corpus.paths(flags.folder, "pretrain").items() if name not in flags.without)
    firsts = range(0, len(numbers), _EPISODES_PER_JOB)
    jobs = [(paths, weights, numbers[first : first + _EPISODES_PER_JOB]) for first in firsts]
    examples = Examples.joined(list(tqdm(workers.each(flags, tasks.run, jobs), "Episodes", len(jobs), disable=None)))
    assert examples is not None
    return examples


def train_network(flags: study.Flags, examples: Examples, steps: int) -> Weights:
    errors: list[float] = []
    weights = network.initial_weights(flags.seed)
    weights = training.train(weights, examples, steps, _LEARNING_RATE, flags.seed, report=errors.append)
    _log.info("%d pairs, %d steps: %.3f of the untrained error.", len(examples.distance), steps, np.mean(errors[-200:]))
    return weights


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of tables; an index.csv may give each `name` the `role` pretrain")
    parser.add_argument("--without", nargs="*", default=[], metavar="NAME", help="tables to hold out")
    parser.add_argument("--episodes", type=int, default=4500)
    parser.add_argument("--steps", type=int, default=6000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--output", type=Path, default=mixer_weights.PRETRAINED)
    flags = parser.parse_args()

    rough_episodes, rough_steps = (1 + int(_FIRST_ROUND_SHARE * count) for count in (flags.episodes, flags.steps))
    untrained = network.initial_weights(flags.seed)
    rough = train_network(flags, gather(flags, untrained, range(rough_episodes)), rough_steps)
    examples = gather(flags, rough, range(rough_episodes, rough_episodes + flags.episodes))
    network.write(train_network(flags, examples, flags.steps), flags.output)


if __name__ == "__main__":
    study.launch(main)

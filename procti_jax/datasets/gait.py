"""Walks recorded by an inertial sensor, in the OU-ISIR file layout, split by person."""

import re
from collections.abc import Sequence
from pathlib import Path

from procti_jax.data.series import Records, Splits, join
from procti_jax.datasets import files
from procti_jax.datasets.sources import Publication
from procti_jax.datasets.splitting import split_by_owner

SOURCE = Publication(
    "gait",
    ("*ID[0-9]*.csv", "*.zip"),
    "its owner, Osaka University, which releases the OU-ISIR inertial gait database on request",
)
FEATURES = ("Gx", "Gy", "Gz", "Ax", "Ay", "Az")


def read(paths: Sequence[Path]) -> Records:
    """Parse the walking bouts, with the person behind each."""
    walks, people = [], []
    for name, text in files.contents(paths, SOURCE.patterns[0]):
        person = re.search(r"ID(\d+)", name)
        lines = text.splitlines()
        declared = [re.search(r"\d+", line) for line in lines[:2]]
        if not person or len(lines) < 3 or not declared[0] or not declared[1]:
            raise files.damaged(name, "expected ID and digits in its name, and the lines 'rows: N', 'cols: 6'")
        walk = files.numbers(name, files.read_csv(name, "\n".join([",".join(FEATURES), *lines[2:]])))
        if len(walk) != int(declared[0][0]):
            raise files.damaged(name, f"it declares {declared[0][0]} rows and has {len(walk)}")
        walks.append(walk)
        people.append(str(int(person[1])))
    return Records(join(walks), FEATURES, tuple(people))


def split(records: Records, protocol: str, seed: int) -> Splits:
    """Split by person."""
    return split_by_owner(records, seed)

"""Fuzz reading and writing back. Needs `pip install atheris`.

python tests/fuzz_readers.py FOLDER_OF_SMALL_TABLES -max_total_time=600 -rss_limit_mb=2500 -timeout=30
"""

import contextlib
import sys
import tempfile
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["procti_jax.filler.tables"]):
    from builders import filled_with

    from procti_jax import ProctiError

FLAGS = [{}, {}, {"na_values": ("auto",)}, {"freq": "1h"}, {"tz": "Asia/Tehran"}, {"time_format": "%d.%m.%y"}]


def read_and_write(data):
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(ProctiError):
        filled_with(Path(folder), data, **FLAGS[len(data) % len(FLAGS)])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    atheris.Setup(sys.argv, read_and_write)
    atheris.Fuzz()

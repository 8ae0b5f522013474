"""Studies and benchmarks. Run each from the checkout, as `python -m experiments.NAME`."""

from pathlib import Path

# A study is found by its name alone, whichever folder holds it.
__path__ += [str(Path(__file__).with_name(folder)) for folder in ("paper", "tables", "speed")]

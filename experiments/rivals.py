"""Another name for the study `comparison`."""

from experiments.harness import study
from experiments.tables.comparison import main

if __name__ == "__main__":
    study.launch(main)

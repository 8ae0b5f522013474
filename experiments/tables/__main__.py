"""Another name for the study `command_cost`."""

from experiments.harness import study
from experiments.speed.command_cost import main

if __name__ == "__main__":
    study.launch(main)

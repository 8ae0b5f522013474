from experiments.harness import study
from experiments.peers.comparison import main

# Worker processes import this module too.
if __name__ == "__main__":
    study.launch(main)

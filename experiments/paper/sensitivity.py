"""The size of the prototype bank and the starting value of alpha, on validation data as in the paper."""

from experiments.harness import quoted, study
from experiments.paper import ablation

_COMMON = {"eval.split": "validation", "eval.drops": ()}
_BANKS = {f"{count} prototypes": _COMMON | {"model.prototypes": count} for count in (16, 32, 64)}
_ALPHAS = {f"alpha {alpha}": _COMMON | {"model.alpha": alpha} for alpha in (0.1, 0.3)}
PARTS = {"fast": _BANKS, "paper": _BANKS | _ALPHAS}


def main() -> None:
    ablation.compare("sensitivity", __doc__, PARTS, quoted.BANK_SIZE)


if __name__ == "__main__":
    study.launch(main)

"""TSI-Bench: one of three sets under one of five masks, which hides cells in all three splits.

    python -m procti_jax.main --config=configs/tsi_bench.py[:RECIPE[,SET[,MASK]]]
    python -m procti_jax.main --config=configs/tsi_bench.py:mixer,pedestrian,point0.5

Scores are in docs/results.md.
"""

from procti_jax import ProctiError, make_config

WINDOWS = {"etth1": 48, "beijing": 24, "pedestrian": 24}
MASKS = {"point0.1": ("point", 0.1), "point0.5": ("point", 0.5), "point0.9": ("point", 0.9)}
MASKS |= {"subsequence": ("subsequence", 0.5)}
# These hide about half of the cells. Pedestrian has one column, and so no blocks.
BLOCK_FACTORS = {"etth1": 0.36, "beijing": 0.0055}
# For `tuned` and `large`. ETTh1 is small, and drifts.
NOISE = {"etth1": {"cell_dropout": 0.1, "level_noise": 0.5}}
NOISE["beijing"] = {"cell_dropout": 0.0, "level_noise": 0.2, "scale_noise": 0.0}
BUDGETS = {("tuned", "etth1"): {"batch_size": 16}, ("tuned", "beijing"): {"steps": 4000, "batch_size": 2}}
BUDGETS["large", "beijing"] = {"batch_size": 16}


def masks_of(name):
    return MASKS | ({"block": ("block", BLOCK_FACTORS[name])} if name in BLOCK_FACTORS else {})


def get_config(choice="paper"):
    given = choice.split(",", 2)
    recipe, name, mask = given + ["paper", "etth1", "point0.1"][len(given) :]
    if name not in WINDOWS:
        raise ProctiError(f"TSI-Bench has no set {name!r} here. Choose one of: {', '.join(WINDOWS)}.")
    if mask not in masks_of(name):
        raise ProctiError(f"{name} has no mask {mask!r}. Choose one of: {', '.join(masks_of(name))}.")
    config = make_config(recipe)
    config.data.name = f"tsi_{name}"
    config.data.window = WINDOWS[name]
    config.data.mask, config.data.mask_level = masks_of(name)[mask]
    config.eval.update(ratios=(), drops=())
    if recipe == "paper":
        config.train.batch_size = 16
    elif recipe in ("tuned", "large"):
        # There are no dates, but each split begins at midnight, and a crop at any offset must still know its hour.
        config.data.cycle = 24
        config.train.masks = "few" if mask.startswith("point") else "borrowed"
        config.model.update(NOISE.get(name, {}))
        config.train.update(BUDGETS.get((recipe, name), {}))
    return config

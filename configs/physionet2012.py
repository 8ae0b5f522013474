"""PhysioNet 2012: 35 hourly variables from intensive care, with single cells hidden. Seeds 1 to 5 are its folds.

    python -m procti_jax.main --config=configs/physionet2012.py[:tuned|:large|:fast|:mixer]

Scores and run times are in docs/results.md.
"""

from procti_jax import make_config


def get_config(recipe="paper"):
    config = make_config(recipe)
    config.data.name = "physionet2012"
    config.data.window = 48
    config.eval.update(points=(0.1, 0.5, 0.9), ratios=(), drops=())
    if recipe == "paper":
        config.train.batch_size = 16
        config.model.update(encoder_width=64, width=64, slots=32)
    elif recipe == "fast":
        config.train.update(masks="point", steps=4500)
        config.model.cell_width = 32
    elif recipe == "tuned":
        config.train.steps = 8000
    if recipe in ("tuned", "large"):
        # Dropout does harm here, and nothing drifts.
        config.model.update(cell_dropout=0.0, level_noise=0.0, scale_noise=0.0)
        config.train.masks = "point"
    return config

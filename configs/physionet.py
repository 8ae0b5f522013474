"""PhysioNet 2019: 38 hourly variables from intensive care.

    python -m procti_jax.main --config=configs/physionet.py[:tuned|:large|:fast|:mixer]

Scores and run times are in docs/results.md.
"""

from procti_jax import make_config


def get_config(recipe="paper"):
    config = make_config(recipe)
    config.data.name = "physionet"
    config.data.window = 96
    if recipe == "paper":
        config.train.batch_size = 8
        config.model.encoder_width = 64
        config.model.width = 64
        config.model.slots = 32
    elif recipe == "fast":
        config.model.stand_ins = 7
    elif recipe == "tuned":
        config.train.update(steps=3000, batch_size=4)
    if recipe in ("tuned", "large"):
        # There is too much data to overfit, and nothing drifts.
        config.model.update(cell_dropout=0.0, level_noise=0.0, scale_noise=0.0)
    return config

"""Google share prices: 6 daily variables.

    python -m procti_jax.main --config=configs/stock.py[:tuned|:large|:fast|:mixer]

Scores and run times are in docs/results.md.
"""

from procti_jax import make_config


def get_config(recipe="paper"):
    config = make_config(recipe)
    config.data.name = "stock"
    config.data.window = 48
    if recipe == "paper":
        config.train.batch_size = 53  # every training window, so one update per epoch
        config.train.weight_decay = 0.0
    elif recipe == "tuned":
        config.train.update(steps=2500, batch_size=16)
    if recipe in ("tuned", "large"):
        # Later prices lie far above those of training.
        config.model.update(cell_dropout=0.1, level_noise=2.0)
    return config

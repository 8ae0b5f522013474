"""Jena weather: the 2020 file's 21 variables, or the 2009-2016 file's 14.

    python -m procti_jax.main --config=configs/weather.py[:tuned|:large|:fast|:mixer]

Scores and run times are in docs/results.md.
"""

from procti_jax import make_config


def get_config(recipe="paper"):
    config = make_config(recipe)
    config.data.name = "weather"
    config.data.window = 96
    if recipe == "paper":
        config.train.batch_size = 16
    elif recipe == "tuned":
        config.train.update(steps=4000, batch_size=4)
        config.model.update(cell_dropout=0.0, level_noise=0.2)
    return config

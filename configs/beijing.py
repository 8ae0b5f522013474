"""Beijing air quality: 11 hourly variables at 12 stations.

    python -m procti_jax.main --config=configs/beijing.py[:tuned|:large|:fast|:mixer]

Scores and run times are in docs/results.md.
"""

from procti_jax import make_config


def get_config(recipe="paper"):
    config = make_config(recipe)
    config.data.name = "beijing"
    config.data.window = 96
    if recipe == "paper":
        config.train.batch_size = 64
    elif recipe == "tuned":
        config.train.steps = 10_000
    if recipe in ("tuned", "large"):
        # There is too much data to overfit, and the test stations have the same years.
        config.model.update(cell_dropout=0.0, level_noise=0.0, scale_noise=0.0)
    return config

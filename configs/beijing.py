"""Beijing air quality: 11 hourly variables at 12 stations.

    python -m procti_jax.main --config=configs/beijing.py[:tuned|:fast|:mixer]

Scores and run times are in docs/results.md.
"""

from procti_jax import make_config


def get_config(recipe="paper"):
    config = make_config(recipe)
    config.data.name = "beijing"
    config.data.window = 96
    if recipe == "paper":
        config.train.batch_size = 64
    return config

"""Generated data from four latent regimes. It needs no files, and the best imputation is known.

python -m procti_jax.main --config=configs/regimes.py[:tuned|:large|:fast|:mixer]
"""

from procti_jax import make_config


def get_config(recipe="paper"):
    config = make_config(recipe)
    config.data.name = "regimes"
    config.data.window = 32
    if recipe == "paper":
        # Not one of the paper's sets, so sized for a CPU.
        config.train.batch_size = 32
        config.train.epochs = 4
        config.model.update(encoder_width=32, encoder_layers=1, width=32, blocks=2, heads=2, slots=8)
        config.model.update(time_embedding=32, prototype_width=32, prototype_heads=2)
        config.eval.max_windows = 64
    return config

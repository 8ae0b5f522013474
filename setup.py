"""All else is in setup.cfg. This puts `configs/` into the package, so that the launcher works outside a clone."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["procti_jax*"]), "procti_jax.configs"],
    package_dir={"procti_jax.configs": "configs"},
)

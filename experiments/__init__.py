"""Benchmarks and experiments. Run each from the project's root: python -m experiments.NAME"""

import jax

jax.config.update("jax_enable_x64", True)

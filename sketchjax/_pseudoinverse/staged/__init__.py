"""The routes in JAX alone, in A's own precision.

They serve accelerators, `jax.export`, matrix-free and sharded input, and small matrices. Each
takes a finite A of safe scale with m ≥ n, and returns its `Inverse`.
"""

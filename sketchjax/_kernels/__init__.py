"""The kernels that `pinv` is written in, twice over.

`host` runs them at once on NumPy arrays, through SciPy, so nothing compiles. `staged` traces them
in JAX alone. The two modules have the same names, and a route takes either as its argument `on`.
"""

from typing import Any, TypeAlias

Kernels: TypeAlias = Any  # the module `host` or `staged`

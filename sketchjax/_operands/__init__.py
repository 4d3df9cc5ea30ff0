"""Dense, sparse and matrix-free A behind one interface.

A dense A stays a plain JAX array. Anything else becomes an `Operator`, which has the part of
the array interface that products need. The functions here accept both.
"""

from sketchjax._operands.access import (
    asymmetry,
    columns,
    dense,
    finite_part,
    frobenius,
    rough_size,
    safe_scale,
    scaled,
    stored_entries,
)
from sketchjax._operands.base import Matrix, Operator, View
from sketchjax._operands.compress import for_products
from sketchjax._operands.convert import as_array, as_matrix, require_memory, require_square
from sketchjax._operands.matrix_free import operator
from sketchjax._operands.products import gram_matrix, mixed_rows
from sketchjax._operands.sharding import compiler_placed
from sketchjax._operands.sparse import Sparse

__all__ = [
    "Matrix",
    "Operator",
    "Sparse",
    "View",
    "as_array",
    "as_matrix",
    "asymmetry",
    "columns",
    "compiler_placed",
    "dense",
    "finite_part",
    "for_products",
    "frobenius",
    "gram_matrix",
    "mixed_rows",
    "operator",
    "require_memory",
    "require_square",
    "rough_size",
    "safe_scale",
    "scaled",
    "stored_entries",
]

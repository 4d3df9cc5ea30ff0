"""pinv and factor: one primitive, its derivative, and its routes on the `host` and `staged`."""

from sketchjax._pseudoinverse.factorization import Factorization
from sketchjax._pseudoinverse.pinv_and_factor import factor, pinv
from sketchjax._pseudoinverse.problem import Route

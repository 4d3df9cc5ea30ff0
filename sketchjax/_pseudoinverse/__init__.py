"""pinv, factor and lstsq: the routes, their checks and the choice between them."""

from sketchjax._pseudoinverse.answers import factor, lstsq, pinv
from sketchjax._pseudoinverse.factorization import Factorization
from sketchjax._pseudoinverse.inverse import Route

__all__ = ["Factorization", "Route", "factor", "lstsq", "pinv"]

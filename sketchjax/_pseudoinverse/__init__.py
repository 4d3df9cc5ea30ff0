"""pinv and factor: the probe, the choice, one route a file, and the check."""

from sketchjax._pseudoinverse.answers import factor, pinv
from sketchjax._pseudoinverse.factorization import Factorization
from sketchjax._pseudoinverse.inverse import Route

__all__ = ["Factorization", "Route", "factor", "pinv"]

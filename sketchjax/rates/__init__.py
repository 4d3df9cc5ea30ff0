"""How fast a method converges: the paper's bound, the true rate and Monte-Carlo estimates.

Every `rho` is the factor per step on E‖Xₖ − A⁺‖_F², and `gap` is 1 − rho. On concrete input the
theory runs in NumPy in double precision, and the results come back in that of A.
"""

from sketchjax.rates._bound.bound import Bound, bound, converges
from sketchjax.rates._bound.closed_forms import Convenient, Prediction, convenient, predict_gaussian
from sketchjax.rates._bound.mean import acceleration, mean_iterate
from sketchjax.rates._bound.probabilities import optimize_probabilities
from sketchjax.rates._estimate.estimate import estimate
from sketchjax.rates._estimate.trajectories import Trajectories, trajectories
from sketchjax.rates._exact.decay import Decay, decay
from sketchjax.rates._exact.exact import Exact, exact
from sketchjax.rates._rate import Estimate, Rate
from sketchjax.rates._study import Study, study
from sketchjax.rates._sweep import Sweep, sweep

__all__ = [
    "Bound",
    "Convenient",
    "Decay",
    "Estimate",
    "Exact",
    "Prediction",
    "Rate",
    "Study",
    "Sweep",
    "Trajectories",
    "acceleration",
    "bound",
    "convenient",
    "converges",
    "decay",
    "estimate",
    "exact",
    "mean_iterate",
    "optimize_probabilities",
    "predict_gaussian",
    "study",
    "sweep",
    "trajectories",
]

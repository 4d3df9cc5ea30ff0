"""`sketched_newton`: damped Newton steps with a sketched inverse of the curvature."""

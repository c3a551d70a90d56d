"""Proximity operators and projections, each with an analytic backward pass.

`prox_f(x, gamma)` is argmin_u ½‖u − x‖² + gamma·f(u).
"""

from proxtorch.functional._likelihoods import prox_poisson
from proxtorch.functional._thresholds import prox_l0, prox_l1, prox_quadratic_l1

__all__ = ["prox_l0", "prox_l1", "prox_poisson", "prox_quadratic_l1"]

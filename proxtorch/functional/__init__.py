"""Proximity operators and projections, each with an analytic backward pass.

`prox_f(x, gamma)` is argmin_u ½‖u − x‖² + gamma·f(u). Every numeric parameter but `p` and `alpha`
is a number or a tensor that broadcasts, and gets a gradient. With `dim`, a parameter of a group has
the shape of `x.sum(dim, keepdim=True)`.
"""

from proxtorch.functional._chains import project_isotonic, prox_chain, prox_fused_lasso, prox_tv1d
from proxtorch.functional._derived import project_level_set, project_subgradient, prox_distance
from proxtorch.functional._divergences import prox_divergence, prox_nonnegative_difference
from proxtorch.functional._epigraphs import (
    project_epi_conjugate,
    project_epi_distance,
    project_epi_l2,
    project_epi_linf,
    project_epi_power,
)
from proxtorch.functional._hinges import prox_squared_hinges
from proxtorch.functional._l1inf import project_l1inf_ball
from proxtorch.functional._likelihoods import (
    prox_chi,
    prox_gamma,
    prox_log_barrier,
    prox_poisson,
    prox_smoothed_laplace,
    prox_triangular,
    prox_uniform,
)
from proxtorch.functional._nonconvex import (
    prox_l0,
    prox_log_sum,
    prox_mcp,
    prox_scad,
    prox_truncated_quadratic,
)
from proxtorch.functional._norms import project_l2_ball, prox_group_l2, prox_l2
from proxtorch.functional._powers import prox_max_entropy, prox_power
from proxtorch.functional._sets import (
    project_affine,
    project_box,
    project_halfspace,
    project_hyperslab,
)
from proxtorch.functional._simplex import (
    project_l1_ball,
    project_l12_ball,
    project_simplex,
    prox_linf,
)
from proxtorch.functional._smooth import (
    prox_convex,
    prox_entropy,
    prox_inverse_gaussian,
    prox_logistic,
    prox_pearson,
    prox_weibull,
)
from proxtorch.functional._sorted import prox_sorted_l1
from proxtorch.functional._spectral import project_psd, prox_nuclear
from proxtorch.functional._thresholds import (
    prox_elastic_net,
    prox_hinge,
    prox_huber,
    prox_interval_support,
    prox_l1,
    prox_quadratic_l1,
)

__all__ = [
    "project_affine",
    "project_box",
    "project_epi_conjugate",
    "project_epi_distance",
    "project_epi_l2",
    "project_epi_linf",
    "project_epi_power",
    "project_halfspace",
    "project_hyperslab",
    "project_isotonic",
    "project_l1_ball",
    "project_l1inf_ball",
    "project_l2_ball",
    "project_l12_ball",
    "project_level_set",
    "project_psd",
    "project_simplex",
    "project_subgradient",
    "prox_chain",
    "prox_chi",
    "prox_convex",
    "prox_distance",
    "prox_divergence",
    "prox_elastic_net",
    "prox_entropy",
    "prox_fused_lasso",
    "prox_gamma",
    "prox_group_l2",
    "prox_hinge",
    "prox_huber",
    "prox_interval_support",
    "prox_inverse_gaussian",
    "prox_l0",
    "prox_l1",
    "prox_l2",
    "prox_linf",
    "prox_log_barrier",
    "prox_log_sum",
    "prox_logistic",
    "prox_max_entropy",
    "prox_mcp",
    "prox_nonnegative_difference",
    "prox_nuclear",
    "prox_pearson",
    "prox_poisson",
    "prox_power",
    "prox_quadratic_l1",
    "prox_scad",
    "prox_smoothed_laplace",
    "prox_sorted_l1",
    "prox_squared_hinges",
    "prox_triangular",
    "prox_truncated_quadratic",
    "prox_tv1d",
    "prox_uniform",
    "prox_weibull",
]

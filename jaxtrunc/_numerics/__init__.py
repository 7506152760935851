"""Integrals and sums of the kernel exp(-alpha*z - psi*z**2), and general numerical tools.

The kernel is the density without its normaliser. "The integral of order k" is that of z**k times
the kernel. Start with `parabola`, which defines the other words: slope, fall, vertex and mode.

There are three ways to the kernel's moments:

    quadrature     by Gauss-Legendre nodes, for the solver and for any smooth function
    mass           in closed form and with derivative rules, for an integral in each row
    lattice_sums   as sums over the integers, for counts

The other modules know nothing of the kernel:

    search           safeguarded Newton and secant iterations, and golden-section search
    elementary       a logarithm, an exponential and polynomials that a CPU vectorises
    linear_algebra   products and factors of matrices, which are safe under vmap
    reduction        several sums and extremes in one pass
    uniform          uniform random numbers that are never 0 or 1, and that padding leaves alone
"""

from jaxtrunc._numerics.elementary import LARGE_BLOCK, QUARTER_TURN, exp_less_tangent, log, tangent
from jaxtrunc._numerics.lattice_sums import (
    Lattice,
    all_point_indices,
    integers_within,
    points_of_end,
    split_sum,
    sums,
)
from jaxtrunc._numerics.linear_algebra import (
    diagonal,
    eigh,
    gram,
    inverse_cholesky,
    product,
    quadratic_form,
    solve_factored,
    unit_vector,
    with_unit_diagonal,
)
from jaxtrunc._numerics.mass import (
    Assumption,
    Mass,
    Span,
    assumption_for_parts,
    half_line_integrals,
    integrals,
    is_integrable,
    mass_of,
    moments_of,
    share_of,
)
from jaxtrunc._numerics.parabola import (
    central_moments,
    distance_to_fall,
    fall,
    mode_within,
    rescale,
    slope_at,
    vertex_within,
)
from jaxtrunc._numerics.quadrature import (
    ROWS_PER_CHUNK,
    Moments,
    QuadratureRule,
    moments,
    moments_and_partial_variance,
    rule_for,
    rule_for_steps,
    weighted_nodes,
)
from jaxtrunc._numerics.reduction import IDENTITY, Operation, reduce_axis, reduce_by_folding
from jaxtrunc._numerics.search import (
    INVERSE_GOLDEN_RATIO,
    Bracket,
    GoldenSection,
    Proposal,
    as_root_of,
    find_fixed_point,
    find_root,
)
from jaxtrunc._numerics.uniform import draws_in_order, group_by_group, open_uniform

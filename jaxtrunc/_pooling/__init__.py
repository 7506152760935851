"""Groups together: `pool`, and the fits under the null of `homogeneity_test`.

    groups             the groups of a batch of fits in one unit, with their likelihoods
    complete           one alpha and psi for all
    shared_psi         one psi, by the modified profile likelihood, and each group's own alpha
    partial            each group shrunk towards the complete fit, and the strength of that
    pooling            the public call, and `Pooled`
    likelihood_ratio   separate fits against pooled ones

A pool is the groups along the last axis of a batch. So an array of the groups has the shape
(*pools, groups), and one of the pools has the shape (*pools,). docs/method.md has the equations.
"""

from jaxtrunc._pooling.groups import check_batch, total, with_its_groups
from jaxtrunc._pooling.likelihood_ratio import Comparison, Null, compare
from jaxtrunc._pooling.pooling import Pooled, pool

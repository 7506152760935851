"""How good is the paper's approximation of the Jacobian?"""

import jax
import jax.numpy as jnp

from jaxtrunc._base.pytree import record, select
from jaxtrunc._base.status import has_estimates
from jaxtrunc._base.storable import Storable
from jaxtrunc._fit.result import Fit, standardised
from jaxtrunc._runtime.blocks import blockwise
from jaxtrunc._solver.likelihood import evaluate
from jaxtrunc._solver.rules import sample_jacobian_is_regular


@record
class JacobianCheck(Storable):
    """The result of `check_jacobian`.

    Attributes:
        sample: d(E y, E y**2) / d(alpha, psi) from the sample's moments, on two last axes.
        autodiff: The same, by differentiating the quadrature at the estimates.
        relative_error: The Frobenius norm of their difference over that of `autodiff`. It is
            taken for the standardised data, so their units and origin do not matter.
        max_stable_eta: The paper's iteration converges near the maximum for any smaller eta.
            It is 2 if the Jacobians agree, and 0 if the sample's is singular.
    """

    sample: jax.Array
    autodiff: jax.Array
    relative_error: jax.Array
    max_stable_eta: jax.Array


def check_jacobian(fit: Fit) -> JacobianCheck:
    """Compare the paper's sample-moment Jacobian with the exact one. NaN for unfit input.

    Examples:
        >>> check = jt.check_jacobian(jt.fit_normal(range(1, 10), upper=10))
        >>> print(f"{check.sample[0, 0]:.3f} {check.autodiff[0, 0]:.3f}")
        -6.667 -6.667
    """
    return _check(fit)


@blockwise()
def _check(fit: Fit) -> JacobianCheck:
    is_usable = has_estimates(fit.status)
    in_z = standardised(fit, is_usable)
    problem, point = in_z.problem, (in_z.alpha, in_z.psi)
    zero, one = jnp.zeros_like(in_z.psi), jnp.ones_like(in_z.psi)

    def expectations(alpha: jax.Array, psi: jax.Array) -> jax.Array:
        return jnp.stack(evaluate(problem, alpha, psi).model[1:3], -1)

    columns = [jax.jvp(expectations, point, unit)[1] for unit in ((one, zero), (zero, one))]
    exact = jnp.stack(columns, -1)
    skewness, kurtosis = problem.skewness, problem.kurtosis
    # Values that are as good as equal have another unit than their std, and no covariance in it.
    varies = fit.summary._std > in_z.units.std / 2
    entries = select(varies, (one, skewness, skewness, kurtosis - 1), (0.0,) * 4)
    sample = -_matrix(*entries)
    error = jnp.sqrt(((sample - exact) ** 2).sum((-2, -1)) / (exact**2).sum((-2, -1)))

    # An error e becomes (I - eta * inverse(sample) @ exact) @ e. Whitening by the sample's
    # Cholesky factor makes that product symmetric, so its largest eigenvalue is stable to find.
    inverse_pivot = jax.lax.rsqrt(kurtosis - 1 - skewness**2)
    whitened = _congruence(_matrix(one, zero, -skewness * inverse_pivot, inverse_pivot), -exact)
    first, mixed, second = whitened[..., 0, 0], whitened[..., 0, 1], whitened[..., 1, 1]
    largest = (first + second) / 2 + jnp.hypot((first - second) / 2, mixed)
    is_regular = varies & (sample_jacobian_is_regular(problem) | jnp.isnan(skewness))
    eta = jnp.where(is_regular, 2 / largest, 0)

    mean, std = in_z.units.mean, in_z.units.std
    to_paper = _matrix(std, zero, 2 * mean * std, std**2)  # d(y, y**2) / d(z, z**2)
    matrices = (_congruence(to_paper, sample), _congruence(to_paper, exact))
    return JacobianCheck(
        *select(is_usable[..., None, None], matrices, (jnp.nan, jnp.nan)),
        *select(is_usable, (error, eta), (jnp.nan, jnp.nan)),
    )


def _matrix(*entries: jax.Array) -> jax.Array:
    return jnp.stack(entries, -1).reshape(*entries[0].shape, 2, 2)


def _congruence(transform: jax.Array, matrix: jax.Array) -> jax.Array:
    return jnp.einsum("...ij,...jk,...lk->...il", transform, matrix, transform, precision="highest")

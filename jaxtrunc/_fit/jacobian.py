"""`check_jacobian`, which compares the paper's approximate Jacobian with the exact one."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxtrunc._base import Storable, has_estimates, record, select
from jaxtrunc._fit.result import Fit, check_has_summary, standardised
from jaxtrunc._fit.standardisation import Standardised, matrix_of
from jaxtrunc._runtime import blockwise
from jaxtrunc._solver import evaluate_summary, sample_jacobian_is_regular


@record
class JacobianCheck(Storable):
    """The result of `check_jacobian`.

    Attributes:
        sample: The Jacobian `d(E y, E y**2) / d(alpha, psi)` as the paper estimates it from the
            sample's moments, of shape `(*batch, 2, 2)`.
        autodiff: The exact Jacobian, found by differentiating the quadrature at the estimates.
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
    """Compare the paper's Jacobian, which comes from the sample's moments, with the exact one.

    This shows how large a step `Pueyo` can take on these data.

    Args:
        fit: A fit, or a batch of fits, by either solver.

    Returns:
        Both Jacobians and how they differ. All are NaN for a group that has no estimates. Only
            `autodiff` is known for a summary that lacks its skewness and kurtosis.

    Examples:
        >>> check = jt.check_jacobian(jt.fit_normal(range(1, 10), upper=10))
        >>> print(f"{check.sample[0, 0]:.3f} {check.autodiff[0, 0]:.3f}")
        -6.667 -6.667
    """
    check_has_summary(fit, "check_jacobian", "Both solvers take the exact Jacobian for such a fit.")
    return _check(fit)


@blockwise()
def _check(fit: Fit) -> JacobianCheck:
    """Compare the two Jacobians in z, and convert them to y. Matrices are (*batch, 2, 2)."""
    is_usable = has_estimates(fit.status)
    in_z = standardised(fit, is_usable)
    zero, one = jnp.zeros_like(in_z.psi), jnp.ones_like(in_z.psi)
    exact = _exact_jacobian(in_z, directions=((one, zero), (zero, one)))

    # The sample's Jacobian is minus its covariance matrix of (z, z**2). Where the values are as
    # good as equal, the unit of z is not their std, and that matrix is zero.
    skewness, kurtosis = in_z.problem.skewness, in_z.problem.kurtosis
    varies = fit.summary._std > in_z.units.std / 2
    entries = select(varies, (one, skewness, skewness, kurtosis - 1), (0.0,) * 4)
    sample = -matrix_of(*entries)
    error = jnp.sqrt(((sample - exact) ** 2).sum((-2, -1)) / (exact**2).sum((-2, -1)))

    # One step turns an error e into (I - eta * inverse(sample) @ exact) @ e, which shrinks if eta
    # is below 2 over the product's largest eigenvalue. Whitening by the inverse of the sample's
    # Cholesky factor gives a symmetric matrix with the same eigenvalues, which are stable to find.
    inverse_pivot = jax.lax.rsqrt(kurtosis - 1 - skewness**2)
    inverse_factor = matrix_of(one, zero, -skewness * inverse_pivot, inverse_pivot)
    largest = _largest_eigenvalue(_congruence(inverse_factor, -exact))
    is_regular = varies & (sample_jacobian_is_regular(in_z.problem) | jnp.isnan(skewness))
    eta = jnp.where(is_regular, 2 / largest, 0)

    mean, std = in_z.units.mean, in_z.units.std
    z_to_y = matrix_of(std, zero, 2 * mean * std, std**2)  # d(y, y**2) / d(z, z**2)
    matrices = (_congruence(z_to_y, sample), _congruence(z_to_y, exact))
    return JacobianCheck(
        *select(is_usable[..., None, None], matrices, (jnp.nan, jnp.nan)),
        *select(is_usable, (error, eta), (jnp.nan, jnp.nan)),
    )


def _exact_jacobian(
    fit: Standardised, directions: Sequence[tuple[jax.Array, jax.Array]]
) -> jax.Array:
    """Return the derivative of (E z, E z**2), with a column for each direction in (alpha, psi)."""

    def expectations(alpha: jax.Array, psi: jax.Array) -> jax.Array:
        model = evaluate_summary(fit.problem, alpha, psi).model
        return jnp.stack((model.first, model.second), -1)

    results = [jax.jvp(expectations, (fit.alpha, fit.psi), direction) for direction in directions]
    return jnp.stack([column for _, column in results], -1)


def _largest_eigenvalue(symmetric: jax.Array) -> jax.Array:
    """Return the larger eigenvalue of each symmetric 2 x 2 matrix."""
    first, mixed, second = symmetric[..., 0, 0], symmetric[..., 0, 1], symmetric[..., 1, 1]
    return (first + second) / 2 + jnp.hypot((first - second) / 2, mixed)


def _congruence(transform: jax.Array, matrix: jax.Array) -> jax.Array:
    """Return transform @ matrix @ transform.T for each pair of matrices."""
    return jnp.einsum("...ij,...jk,...lk->...il", transform, matrix, transform, precision="highest")

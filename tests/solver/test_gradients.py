"""The implicit derivatives of a fit in its data, weights and bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxtrunc as jt
from support.reference import INF, approx, draw, finite_difference

INTERIOR = [1.3, 1.9, 2.0, 2.4, 2.9, 3.6]
OVERSPREAD = [1.1, 1.15, 1.2, 1.4, 3.9, 4.8]
WEIGHTS = [1, 2, 0.5, 1, 1.5, 1]


def outputs(inputs, fit=jt.fit_normal, **options):
    fit = fit(inputs[:6], inputs[12], inputs[13], weights=inputs[6:12], **options)
    mu = jnp.where(fit.psi > 0, fit.mu + fit.sigma, 0)
    return jnp.stack([fit.alpha, fit.psi, fit.log_likelihood, mu])


POINTS = np.array(
    [[*x, *WEIGHTS, *bounds] for x in (INTERIOR, OVERSPREAD) for bounds in ((1, 5), (1, INF))]
)


@pytest.mark.parametrize(
    ("differentiate", "options"),
    [
        (jax.jacrev, {}),
        (jax.jacfwd, {"solver": jt.Pueyo(), "psi": "free"}),
        (jax.jacrev, {"fit": jt.fit_lognormal, "psi": "zero"}),
    ],
)
def test_first_derivatives_in_data_weights_and_bounds(differentiate, options):
    function = jax.jit(lambda inputs: outputs(inputs, **options))
    for point, found in zip(
        POINTS, jax.jit(jax.vmap(differentiate(function)))(POINTS), strict=True
    ):
        np.testing.assert_allclose(found, finite_difference(function, point), 1e-6, 1e-7)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_second_derivatives(outer):
    gradient = jax.jit(jax.grad(lambda inputs: outputs(inputs).sum()))
    hessian = jax.jit(outer(gradient))
    for point in POINTS:
        np.testing.assert_allclose(hessian(point), finite_difference(gradient, point), 1e-5, 1e-6)


def test_a_weight_of_zero_has_a_derivative():
    point = POINTS[0] * (np.arange(14) != 8)
    step = 1e-7 * (np.arange(14) == 8)
    value, change = jax.jit(lambda x: jax.jvp(outputs, (x,), (step,)))(point)
    np.testing.assert_allclose(change, outputs(point + step) - value, 1e-4)


@pytest.mark.parametrize("layout", ["batch", "vmap", "ragged"])
@pytest.mark.slow
def test_failed_groups_and_padding_contribute_zero(layout):
    data = np.array(
        [INTERIOR, OVERSPREAD, [2] * 6, [np.nan, INF, -1, 0, 2, 3], [0.5, *INTERIOR[1:]]]
    )
    data = np.hstack([data, np.tile([np.nan, 1e300], (5, 1))])
    where = np.arange(8) < 6

    def fit_all(data, lower):
        if layout == "vmap":
            return jax.vmap(lambda row: jt.fit_lognormal(row, lower, where=where))(data)
        if layout == "batch":
            return jt.fit_lognormal(data, lower, weights=where)
        ids, mask = np.repeat(np.arange(5), 8), np.tile(where, 5)
        return jt.fit_lognormal(data.ravel(), lower, groups=ids, where=mask)

    @jax.jit
    def loss(data, lower):
        fit = fit_all(data, lower)
        is_normal = fit.status == 0
        terms = fit.beta**2 + fit.log_likelihood + jnp.where(is_normal, fit.mu * fit.sigma, 0)
        if layout == "batch":
            terms += fit.stderr.beta + fit.dist.logpdf(2.0)
        return jnp.where(fit.converged, terms, 0).sum()

    in_data, in_lower = jax.jit(jax.grad(loss, (0, 1)))(data, 1.0)
    assert (in_data[2:] == 0).all() and (in_data[:, 6:] == 0).all()
    assert in_lower == approx(
        finite_difference(lambda x: loss(data, x[0]), [1.0], 1e-5)[0], rel=1e-6
    )
    expected = finite_difference(lambda x: loss(np.vstack([x, data[1:]]), 1.0), data[0], 1e-5)
    np.testing.assert_allclose(in_data[0, :6], expected[:6], 1e-6)


def test_streamed_summaries_have_the_gradient_of_one_pass():
    def streamed(x):
        total = jt.summarize(x[:0]).merge(jt.summarize(x[:1])).merge(jt.summarize(x[1:]))
        return jt.fit_summary(total, 1, 5).psi

    x = np.array(INTERIOR)
    expected = finite_difference(lambda x: jt.fit_normal(x, 1, 5).psi, x)
    np.testing.assert_allclose(jax.jit(jax.grad(streamed))(x), expected, 1e-7)


def test_reverse_mode_memory_does_not_depend_on_the_step_count():
    def residuals(max_steps):
        def psi(x):
            return jt.fit_normal(x, 1, 5, solver=jt.Pueyo(max_steps=max_steps)).psi

        saved = jax.eval_shape(lambda x: jax.vjp(psi, x)[1], jnp.ones(6))
        return sum(leaf.size for leaf in jax.tree.leaves(saved))

    assert 0 < residuals(10) == residuals(10**6)


def test_optax_recovers_a_parameter_upstream_of_a_vmapped_fit():
    """Readings are a power of a truncated normal; the likelihood of the fits finds the power."""
    readings = (draw(0, -1, INF, (40, 400)) + np.linspace(2, 4, 40)[:, None]) ** 2.0
    thresholds = np.linspace(1, 3, 40) ** 2.0

    def loss(power):
        fits = jax.vmap(jt.fit_normal)(readings ** (1 / power), thresholds ** (1 / power))
        log_jacobian = (1 / power - 1) * np.log(readings).mean() - jnp.log(power)
        return -fits.log_likelihood.mean() / 400 - log_jacobian

    optimiser = optax.adam(0.1)

    def step(state, _):
        gradient = jax.grad(loss)(state[0])
        with jax.numpy_dtype_promotion("standard"):  # for optax's own sake
            updates, memory = optimiser.update(gradient, state[1])
        return (optax.apply_updates(state[0], updates), memory), None

    start = jnp.array(1.2)
    (power, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), length=200)
    assert power == approx(2, abs=0.2)


def fitted_mu(lower):
    return jt.fit_normal(INTERIOR, lower).mu


def model_sigma(lower):
    return jt.fit_model(INTERIOR, lower, covariates=WEIGHTS).sigma


def upper_decile(lower):
    return jt.TruncatedNormal(1.0, lower, lower).ppf(0.9)


@pytest.mark.parametrize("function", [fitted_mu, model_sigma, upper_decile])
@pytest.mark.slow
def test_second_derivatives_inside_a_loop(function):
    def in_scan(t):
        """The second term does not change from step to step, so JAX moves it out of the loop."""
        return jax.lax.scan(
            lambda total, x: (total + function(t * x) + function(t), None), 0.0, jnp.array([0.9, 1])
        )[0]

    plain = jax.jit(function)
    expected = finite_difference(
        lambda t: finite_difference(lambda t: plain(0.9 * t[0]) + 3 * plain(t[0]), t, 1e-3),
        [0.8],
        1e-3,
    )
    assert jax.jit(jax.grad(jax.grad(in_scan)))(0.8) == approx(expected.item(), rel=1e-5)


def test_a_hessian_of_fits_under_map():
    def total(lower):
        return jax.lax.map(lambda x: jt.fit_normal(x, lower).alpha, POINTS[::2, :6]).sum()

    plain = jax.jit(total)
    expected = finite_difference(lambda t: finite_difference(lambda t: plain(t[0]), t), [0.9])
    assert jax.jit(jax.hessian(total))(0.9) == approx(expected.item(), rel=1e-5)

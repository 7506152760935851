"""The Kullback-Leibler divergence and the mode, of all three distributions."""

import jax
import mpmath as mp
import numpy as np
import pytest

import jaxtrunc as jt
from support.reference import DTYPE, HARD_CASES, INF, IS_DOUBLE, Exact, exact_gradient

pytestmark = pytest.mark.float32

RTOL = 1e-10 if IS_DOUBLE else 1e-4
# mu, sigma, lower, upper
NORMALS = [
    (0, 1, -INF, INF),
    (0.2, 0.5, -1, 1),
    (3, 3e-4, -1, 1),
    (5, 1e-20, -0.2, 0.2),
    (0, 1, 30, INF),
    (0, 1, 2, INF),
    (1e4, 1, 9999, 10002),
    (0, 1, 0, 1e-4),
    (0.75, 0.01, -1e20, 1e20),
]


def exact_divergence(p, q):
    _, first, second = p.moments(2)
    return (q.alpha - p.alpha) * first + (q.psi - p.psi) * second + mp.log(q.total / p.total)


def normal_pairs(cases, distances):
    """Each row has the parameters of p, and then those of q."""
    rows = [
        (mu, sigma, *bounds, mu + d * sigma, sigma * np.exp(-0.7 * min(d, 2)), *bounds)
        for mu, sigma, *bounds in cases
        for d in distances
    ]
    return np.array(rows, DTYPE)


def of_normals(*x):
    return exact_divergence(Exact.of_normal(*x[:4]), Exact.of_normal(*x[4:]))


def ours(x):
    return jt.TruncatedNormal(*x[:4]).kl_divergence(jt.TruncatedNormal(*x[4:]))


def test_near_and_far_pairs_match_mpmath():
    wider = [(0, 1, -5, 6, 0, 1, -INF, INF), (0, 1, 8, 9, 1e-4, 1, -7, INF)]
    wider += [(0, 1, -6, 6, 1e-5, 1, -7, 8), (0, 1, -2, 3, 5, 0.1, -9, 9)]
    pairs = np.vstack([normal_pairs(NORMALS, (1e-6, 1e-4, 0.02, 0.1, 0.3, 10)), DTYPE(wider)])
    expected = [float(of_normals(*map(float, row))) for row in pairs]
    np.testing.assert_allclose(ours(pairs.T), expected, RTOL)


def test_it_is_zero_infinite_or_nan_where_it_should_be_and_never_negative():
    rng = np.random.default_rng(0)
    p = np.array([rng.normal(0, 2, 58), rng.lognormal(-1, 1.5, 58), [-1] * 58, [1] * 58], DTYPE)
    q = p * (1 + 1e-4 * rng.normal(size=p.shape) * [[1], [1], [0], [0]]).astype(DTYPE)
    q[:, :5] = p[:, :5]
    q[2, 1], q[3, 2], q[1, 3], p[0, 4] = -0.999, 0.5, -1, np.nan
    found = np.asarray(ours([*p, *q]))
    np.testing.assert_array_equal(found[:5], [0, INF, INF, np.nan, np.nan])
    assert (found[5:] > 0).all() and (found[5:] < 1e-2).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_natural_parameters_match_mpmath(family):
    cases = np.array(HARD_CASES, DTYPE)
    if family == "lognormal":  # Only these bounds are the same in x and in y, to rounding.
        cases = cases[(cases[:, 2] == 0) & (cases[:, 3] == INF)]
    pairs = [
        (*case, case[0] * (1 + d) + d * (case[0] == 0), case[1] * (1 - d), *case[2:])
        for case in cases
        for d in (2**-16, 0.05, 0.5)
    ]
    if family == "normal":  # q has a second spike, and a long tail, where p has no mass.
        pairs += [(1, 0, 0, 200, 1, -0.0047, 0, 200), (0, 0.5, 0, INF, 1.25, 0, 0, INF)]
    pairs = np.array(pairs, DTYPE)
    p, q = pairs.T[:4], pairs.T[4:]
    if family == "normal":
        dists = [jt.TruncatedNormal.from_natural(*x) for x in (p, q)]
    else:
        dists = [jt.TruncatedLogNormal.from_natural(x[0] + 1, x[1], 1.0) for x in (p, q)]
        p[0], q[0] = (p[0] + 1) - 1, (q[0] + 1) - 1
    expected = [float(exact_divergence(Exact(*x[:4]), Exact(*x[4:]))) for x in pairs.tolist()]
    np.testing.assert_allclose(dists[0].kl_divergence(dists[1]), expected, RTOL)


@pytest.mark.slow
def test_gradients_match_mpmath():
    pairs = normal_pairs([NORMALS[i] for i in (0, 1, 2, 4, 8)], (1e-4, 0.1, 3))
    wider = DTYPE([(0.2, 1, -2, 3, 0.21, 1, -4, 5), (0, 1, 0.5, 2, 1, 2, -1, 3)])
    gradient = jax.jit(jax.vmap(jax.grad(ours)))
    huge = np.finfo(DTYPE).max ** 0.7
    infinite = [(0, 1, -1, 1, 0, 1 / huge, -2, 2), (0, 1, -1, 1, huge, 1, -INF, INF)]
    infinite = DTYPE([*infinite, (0, 1, -1, 1, 0, 1, 0, 1)])
    of_infinite, found = np.split(np.asarray(gradient(np.vstack([infinite, pairs, wider]))), [3])
    assert np.isfinite(found).all() and (of_infinite == 0).all()
    # Equal bounds cannot move both ways, so there only mu and sigma are compared.
    parameters = [0, 1, 4, 5]
    expected = np.array([exact_gradient(of_normals, row) for row in (*pairs, *wider)])
    np.testing.assert_allclose(found[:, parameters], expected[:, parameters], 30 * RTOL)
    np.testing.assert_allclose(found[-2:], expected[-2:], 30 * RTOL)


@pytest.mark.slow
def test_the_hessian_at_an_equal_pair_is_the_fisher_information():
    dist, exact = jt.TruncatedNormal.from_natural(1.0, 0.25, -1.0, 2.0), Exact(1, 0.25, -1, 2)
    _, m1, m2, m3, m4 = map(float, exact.moments(4))

    def divergence(x):
        return dist.kl_divergence(jt.TruncatedNormal.from_natural(*x, -1.0, 2.0))

    found = jax.jit(jax.jacfwd(jax.jacfwd(divergence)))(DTYPE([1, 0.25]))
    np.testing.assert_allclose(
        found, [[m2 - m1**2, m3 - m1 * m2], [m3 - m1 * m2, m4 - m2**2]], RTOL
    )


@pytest.mark.slow
def test_a_fit_broadcasts_against_another_parameterisation():
    x = np.array([[1, 2, 4, 3, 2.5], [5, 7, 6, 9, 6.5]], DTYPE)
    fits, mu = jt.fit_normal(x, 0), DTYPE([[0], [2], [6]])
    found = fits.dist.kl_divergence(jt.TruncatedNormal(mu, 2.0, -1.0))
    own = zip(fits.mu.tolist(), fits.sigma.tolist(), strict=True)
    expected = [[float(of_normals(*p, 0, INF, m, 2, -1, INF)) for m in (0, 2, 6)] for p in own]
    np.testing.assert_allclose(found.T, expected, RTOL)


def exact_counts(mu, sigma, lower, upper):
    counts = range(int(lower), int(upper) + 1)
    terms = {k: mp.npdf(mp.log(k), float(mu), float(sigma)) / k for k in counts}
    total = sum(terms.values())
    return {k: term / total for k, term in terms.items()}


@pytest.mark.slow
def test_counts_match_direct_sums():
    pairs = [(1, 1, 1, 500, 1.0001, 1, 1, 500), (1, 1, 2, 50, 2, 0.5, 1, 70)]
    pairs += [(4, 0.5, 2, 500, 4, 0.50001, 1, 700), (0, 0.05, 1, 9, 0, 0.2, 1, 9)]
    pairs = np.array([*pairs, (0, 0.2, 1, 9, 0, 0.2001, 1, 9), (1, 1, 1, 9, 1, 1, 2, 9)], DTYPE)
    expected = [
        float(sum(p[k] * mp.log(p[k] / q[k]) if k in q else mp.inf for k in p))
        for p, q in ((exact_counts(*row[:4]), exact_counts(*row[4:])) for row in pairs)
    ]
    found = jt.DiscreteLogNormal(*pairs.T[:4]).kl_divergence(jt.DiscreteLogNormal(*pairs.T[4:]))
    np.testing.assert_allclose(found, expected, RTOL)


def test_another_class_or_shape_is_refused():
    lognormal = jt.TruncatedLogNormal([0, 1], 1)
    for other in jt.TruncatedNormal(0, 1), jt.DiscreteLogNormal(0, 1), 1.0:
        with pytest.raises(TypeError, match=r"another jaxtrunc\.TruncatedLogNormal"):
            lognormal.kl_divergence(other)
    with pytest.raises(ValueError, match="broadcast"):
        lognormal.kl_divergence(jt.TruncatedLogNormal([0, 1, 2], 1))


def test_the_mode_of_each_shape():
    normal = jt.TruncatedNormal([-3, 0.25, 3, 0], [1, 1, 1, -1], -1, 1)
    np.testing.assert_array_equal(normal.mode(), [-1, 0.25, 1, np.nan])
    alpha, psi = [1, -1, 0, 0.5, 2, -1], [0, 0, 0, -1, -1, 1]
    natural = jt.TruncatedNormal.from_natural(alpha, psi, -1, 2)
    np.testing.assert_array_equal(natural.mode(), [-1, 2, -1, 2, -1, 0.5])
    lognormal = jt.TruncatedLogNormal(1, 0.5, [0, 2.5, 0], [INF, INF, 1.5])
    np.testing.assert_allclose(lognormal.mode(), [np.exp(0.75), 2.5, 1.5], RTOL)
    power_law = jt.TruncatedLogNormal.from_natural([2.5, 0.5, -1], 0, [3, 0, 0], [INF, 4, 4])
    np.testing.assert_array_equal(power_law.mode(), [3, 0, 4])


def test_the_mode_of_counts_is_the_most_probable():
    mu = np.linspace(-1, 3.5, 40, dtype=DTYPE)
    expected = [max(p, key=p.get) for p in (exact_counts(m, 0.5, 2, 20) for m in mu)]
    np.testing.assert_array_equal(jt.DiscreteLogNormal(mu, 0.5, 1.5, 20).mode(), expected)


def test_the_gradient_of_the_mode():
    cases = DTYPE([(1, 0.5, 1, 9), (1, 0.5, 2.5, 9), (1e4, 0.5, 1, 9)])
    found = jax.jit(jax.vmap(jax.grad(lambda x: jt.TruncatedLogNormal(*x).mode())))(cases)
    peak = np.exp(0.75)
    np.testing.assert_allclose(found, [(peak, -peak, 0, 0), (0, 0, 1, 0), (0, 0, 0, 1)], RTOL)

"""What users stored with any release opens whole, and gives the same answers."""

import copy
import copyreg
import dataclasses
import functools
import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from format1 import contents as format1
from format2 import contents as format2
from format3 import formulas as format3
from format4 import formulas as format4
from format6 import models as format6
from format7 import fits as format7
from format8 import pooled as format8
from format9 import offsets as format9
from scipy import optimize, stats

import jaxtrunc as jt
from jaxtrunc._stored.layouts import RESULTS
from jaxtrunc._stored.old_formats import OLD_PATHS, OldPart
from support.pickles import modules_named_in, names_in
from support.row_cases import Rows, log_likelihood

pytestmark = pytest.mark.optimised

EXPECTED = {
    contents: json.loads((contents.HERE / "answers.json").read_text())
    for contents in (format1, format2)
}
both_dtypes = pytest.mark.parametrize("dtype", ["float32", "float64"])


def load(contents, dtype):
    return pickle.loads((contents.HERE / f"{dtype}.pickle").read_bytes())


def load_twice(contents, dtype):
    """The things as their release stored them, and after they were stored again in format 3."""
    again = Path(__file__).with_name("format3") / f"{contents.HERE.name}_{dtype}.pickle"
    return load(contents, dtype), pickle.loads(again.read_bytes())


def load_export(contents, name):
    return jax.export.deserialize(bytearray((contents.HERE / f"{name}.export").read_bytes()))


def assert_same(answers, expected, dtype):
    """For lists of arrays, or dictionaries of those."""
    if isinstance(answers, dict):
        assert answers.keys() == expected.keys()
        for name in answers:
            assert_same(answers[name], expected[name], dtype)
        return
    for found, wanted in zip(answers, expected, strict=True):
        assert np.shape(found) == np.shape(wanted)
        np.testing.assert_allclose(found, wanted, 1e-7 if dtype == "float64" else 2e-4)


@both_dtypes
def test_pickles_of_format_1(dtype):
    with jax.enable_x64(dtype == "float64"):
        things, again = load_twice(format1, dtype)
        assert [repr(x) for x in again.values()] == [repr(x) for x in things.values()]
        for each in (things, again):
            answers = {name: format1.answers(thing) for name, thing in each.items()}
            assert_same(answers, EXPECTED[format1][dtype], dtype)
        assert things["fit"]._solver == jt.Pueyo(eta=0.5)


@both_dtypes
def test_pickles_of_format_2(dtype):
    with jax.enable_x64(dtype == "float64"):
        for each in load_twice(format2, dtype):
            assert_same(format2.all_answers(each), EXPECTED[format2][dtype], dtype)
            assert each["options"][2:] == (jt.fit_normal, jt.bootstrap)


@both_dtypes
@pytest.mark.slow
def test_pickles_of_format_2_give_profile_intervals(dtype):
    with jax.enable_x64(dtype == "float64"):
        expected = EXPECTED[format2][f"{dtype} profiles"]
        for each in load_twice(format2, dtype):
            assert_same(format2.profile_intervals(each), expected, dtype)


@pytest.mark.parametrize("contents", [format3, format4], ids=["format 3", "format 4"])
def test_stored_formulas_predict_as_they_did(contents):
    stored = pickle.loads((contents.HERE / "formulas.pickle").read_bytes())
    assert list(stored) == contents.FORMULAS
    for fit, mu in [*stored.values(), *pickle.loads(pickle.dumps(stored)).values()]:
        for rows in (slice(None), slice(7, 4, -1)):
            np.testing.assert_allclose(fit.dist_at(contents.FRAME[rows]).mu, mu[rows], 1e-12)


def test_format_4_keeps_the_kinds_of_columns_and_the_places_of_rows():
    stored = (format4.HERE / "formulas.pickle").read_bytes()
    assert b"jaxtrunc._" not in stored and b"formulaic" not in stored
    fit, mu = pickle.loads(stored)[format4.FORMULAS[1]]
    # Plain text can be compared in the fitted order only if the fit has kept that.
    np.testing.assert_allclose(fit.dist_at(format4.FRAME.astype({"rank": str})).mu, mu, 1e-12)
    np.testing.assert_array_equal(fit._context.inputs.selection == 0, format4.WHERE)


@pytest.mark.parametrize("name", ["fit", "records"])
def test_exported_functions_of_format_1(name):
    with jax.enable_x64(False):
        result = load_export(format1, name).call(*format1.functions()[name][1])
        assert_same(format1.answers(result), EXPECTED[format1][name], "float32")


def test_an_exported_function_of_format_2_returns_whole_records():
    with jax.enable_x64(False):
        exported = load_export(format2, "results")
        again = jax.export.deserialize(exported.serialize())
        assert again.out_tree == exported.out_tree
        results = again.call(format2.Y.astype(np.float32), format2.COUNTS.astype(np.float32))
        assert_same(format2.all_answers(results), EXPECTED[format2]["results"], "float32")


@pytest.mark.slow
def test_exported_functions_of_format_2_take_todays_records():
    with jax.enable_x64(False):
        functions, exported = format2.functions(), load_export(format2, "records")
        results = exported.call(*functions["records"][1])
        assert_same(format2.all_answers(results), EXPECTED[format2]["records"], "float32")


def test_the_upgrade_step_for_an_exported_function_that_takes_a_stack():
    with jax.enable_x64(False):
        exported, arguments = load_export(format2, "stack"), (format2.stack(np.float32),)
        leaves, structure = jax.tree.flatten(arguments)
        leaves = [
            leaf.reshape(old.shape) for leaf, old in zip(leaves, exported.in_avals, strict=True)
        ]
        results = exported.call(*structure.unflatten(leaves))
        assert_same(format2.all_answers(results), EXPECTED[format2]["stack"], "float32")


@pytest.mark.slow
def test_the_upgrade_step_for_an_exported_function_that_takes_standard_errors():
    with jax.enable_x64(False):
        exported, (stderr,) = load_export(format2, "errors"), format2.functions()["errors"][1]
        arguments, _ = exported.in_tree.unflatten([*jax.tree.leaves(stderr), stderr.scale_coef])
        results = exported.call(*arguments)
        assert_same(format2.all_answers(results), EXPECTED[format2]["errors"], "float32")


@both_dtypes
@pytest.mark.parametrize("protocol", [2, 5])
def test_a_new_pickle_is_plain_data_and_opens_unchanged(dtype, protocol):
    with jax.enable_x64(dtype == "float64"):
        things = [*load(format1, dtype).values(), *load(format2, dtype).values()]
        for thing in things:
            if type(thing) is tuple or type(thing).__module__ == "jaxtrunc.numpyro":
                continue
            stored = pickle.dumps(thing, protocol)
            assert modules_named_in(stored) <= {
                "jaxtrunc._restore",
                "numpy",
                "_codecs",
                "__builtin__",
            }
            assert_same_tree(pickle.loads(stored), thing)
        assert b"jaxtrunc._" not in pickle.dumps(things, protocol)
        assert b"_src" not in pickle.dumps(things, protocol)


def assert_same_tree(found, expected):
    """In every attribute, private ones too."""
    assert type(found) is type(expected)
    if dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            assert_same_tree(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, tuple):
        for pair in zip(found, expected, strict=True):
            assert_same_tree(*pair)
    elif isinstance(expected, jax.Array | np.ndarray):
        np.testing.assert_array_equal(np.asarray(found), np.asarray(expected), strict=True)
        assert getattr(found, "weak_type", None) == getattr(expected, "weak_type", None)
    else:
        np.testing.assert_equal(found, expected)


def test_python_numbers_still_follow_the_dtype_of_the_points():
    stack = jax.vmap(lambda _: jt.TruncatedNormal(0.5, 2.0))(np.arange(2))
    for dist in pickle.loads(pickle.dumps((jt.TruncatedNormal(0.5, 2.0), stack))):
        assert dist.logpdf(np.float32(1)).dtype == np.float32


def test_copies_are_made_on_the_device_and_inside_jit():
    def copies(mu):
        things = jt.TruncatedNormal(mu, 1.0), jt.confidence_interval(fit, "psi", method="wald")
        return [*map(copy.copy, things), *copy.deepcopy(things)]

    fit, mu = load(format1, "float32")["fit"], jnp.arange(2.0)
    assert copy.copy(fit).psi is fit.psi and copy.deepcopy(jt.Pueyo(0.5)) == jt.Pueyo(0.5)
    for dist in jax.jit(copies)(mu)[::2]:
        np.testing.assert_array_equal(dist.mu, mu)


def test_a_pickle_from_a_later_release_says_so():
    restore, (stored_format, *rest) = copyreg.dispatch_table[jt.Newton](jt.Newton())
    with pytest.raises(ValueError, match="by a later jaxtrunc"):
        restore(stored_format + 1, *rest)


def test_public_names_go_by_their_public_paths():
    assert {getattr(jt, name).__module__ for name in jt.__all__} == {"jaxtrunc"}


@pytest.mark.parametrize(
    "path",
    sorted(Path(__file__).parent.glob("format*/*.pickle")),
    ids=lambda x: "/".join(x.parts[-2:]),
)
def test_a_released_pickle_names_only_paths_that_are_kept(path):
    """Any other would be lost when a private module moves."""
    kept = {(f"jaxtrunc.{x}", name) for x, names in OLD_PATHS.items() for name in names.split()}
    kept |= {("jaxtrunc", name) for name in (*jt.__all__, "_restore")}
    kept |= {("jaxtrunc.numpyro", name) for name in ("TruncatedNormal", "TruncatedLogNormal")}
    named = {x for x in names_in(path.read_bytes()) if x[0].startswith("jaxtrunc")}
    assert named and named <= kept


@pytest.mark.parametrize("contents", [format1, format2], ids=["format 1", "format 2"])
def test_an_old_pickle_needs_none_of_todays_private_classes(contents):
    class AfterEveryMove(pickle.Unpickler):
        def find_class(self, module, name):
            if not module.startswith("jaxtrunc._"):
                return super().find_class(module, name)
            return RESULTS[name].cls if name in RESULTS else getattr(jt, name, OldPart)

    with jax.enable_x64(False), (contents.HERE / "float32.pickle").open("rb") as file:
        things = AfterEveryMove(file).load()
        answers = (
            format2.all_answers(things)
            if contents is format2
            else {name: format1.answers(thing) for name, thing in things.items()}
        )
        assert_same(answers, EXPECTED[contents]["float32"], "float32")


@pytest.mark.slow
def test_an_old_pickle_opens_before_the_package_is_imported():
    program = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))"
    subprocess.run([sys.executable, "-c", program, format2.HERE / "float32.pickle"], check=True)


def test_a_model_with_padded_columns_can_still_be_profiled():
    fit = pickle.loads((format6.HERE / "models.pickle").read_bytes())
    x, y = format6.X, format6.Y

    def loss(rest, slope):
        normal = stats.norm(rest[0] + slope * x, np.exp(rest[1] + rest[2] * x))
        return (normal.logsf(1) - normal.logpdf(y)).sum()

    for end in jt.confidence_interval(fit, "x0"):
        lowest = optimize.minimize(loss, [3, 0, 0], args=(float(end),)).fun
        assert 2 * (fit.log_likelihood + lowest) == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-6)


def test_a_stored_fit_of_rows_can_still_be_profiled_and_passed_to_its_exported_function():
    fits, bound = pickle.loads((format7.HERE / "fits.pickle").read_bytes())
    rows = Rows.of(format7.LEFT, format7.RIGHT, bound.bounds).take(slice(2, None, 2))
    for end in jt.confidence_interval(fits[0], "sigma"):
        loss = functools.partial(
            lambda mu, sigma: -log_likelihood(rows, mu, sigma), sigma=float(end)
        )
        fall = fits.log_likelihood[0] + optimize.minimize_scalar(loss, (2, 4)).fun
        assert 2 * fall == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-6)
    shifted = jax.export.deserialize(bytearray((format7.HERE / "shifted.export").read_bytes()))
    again, mu = shifted.call(fits, bound)
    np.testing.assert_allclose([mu + 0.9, again.stderr.mu], [fits.mu, fits.stderr.mu])


def test_stored_pooled_estimates_open_whole_and_pass_to_their_exported_function():
    """Without bounds, their moments are those of each group's values with three like all."""
    pooled, y = pickle.loads((format8.HERE / "pooled.pickle").read_bytes()), format8.Y
    mean, square = ((10 * (y**k).mean(1) + 3 * (y**k).mean()) / 13 for k in (1, 2))
    np.testing.assert_allclose([pooled.mu, pooled.dist.var()], [mean, square - mean**2], 1e-10)
    assert "strength 3;" in str(pooled[1:]) and pooled.centre.mu == pytest.approx(y.mean())
    shifts = jax.export.deserialize(bytearray((format8.HERE / "shifts.export").read_bytes()))
    again, shift = shifts.call(pooled)
    np.testing.assert_allclose([shift + y.mean(), again.stderr.mu], [mean, pooled.stderr.mu], 1e-10)


def test_no_old_path_leads_to_a_private_class_of_today():
    """Such a class could not gain a field without breaking old pickles."""
    for path, names in OLD_PATHS.items():
        for name in set(names.split()) - {*RESULTS, *jt.__all__}:
            assert getattr(sys.modules[f"jaxtrunc.{path}"], name) is OldPart, (path, name)


def test_a_models_pickle_holds_only_rows_options_and_estimates():
    kinds = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            if name != "_restore":
                return super().find_class(module, name)
            return lambda _, kind, fields: (
                kinds.add(kind) or shapes.add(np.shape(fields.get("values")))
            )

    shapes, fit = set(), pickle.loads((format6.HERE / "models.pickle").read_bytes())
    fresh = jt.fit_model(format6.Y, 1, covariates=format6.X, scale_covariates=format6.X)
    for each in (fit, fresh):
        Spy(io.BytesIO(pickle.dumps(each))).load()
    of_rows = {"Context", "Source", "Rows", "Model", "Options", "Rounding"}
    assert kinds == of_rows | {"ScaledModelFit", "ScaledStandardErrors", "Natural", "jax.Array"}
    assert shapes == {(), (1,), (2,), (4, 4)}


def test_a_stored_fit_that_is_not_the_maximum_of_its_rows_says_so():
    fit = pickle.loads((format6.HERE / "models.pickle").read_bytes())
    lower = dataclasses.replace(fit, log_likelihood=fit.log_likelihood - 1)
    with pytest.warns(jt.FitWarning, match="fit the data again"):
        assert jt.confidence_interval(lower, "x0") == jt.confidence_interval(fit, "x0")


def test_a_stored_fit_with_an_offset_predicts_and_passes_to_its_exported_function():
    fit, frame = pickle.loads((format9.HERE / "offsets.pickle").read_bytes()), format9.FRAME
    line = stats.linregress(frame.x, frame.y - frame.z)
    mu = line.intercept + line.slope * frame.x + frame.z
    np.testing.assert_allclose(fit.dist_at(frame).mu, mu, 1e-10)
    assert np.mean(jt.confidence_interval(fit, "x")) == pytest.approx(line.slope)
    exported = jax.export.deserialize(bytearray((format9.HERE / "predict.export").read_bytes()))
    again, found = exported.call(fit, frame[["x"]].to_numpy(), frame.z.to_numpy())
    np.testing.assert_allclose(found, mu, 1e-10)
    with pytest.raises(ValueError, match="pass offset="):
        again.dist_at(frame.x)

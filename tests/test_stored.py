"""What users stored with any release opens whole, and gives the same answers."""

import json
import pickle

import jax
import numpy as np
import pytest
from format1 import contents as format1
from format2 import contents as format2

import jaxtrunc as jt

EXPECTED = {
    contents: json.loads((contents.HERE / "answers.json").read_text())
    for contents in (format1, format2)
}
both_dtypes = pytest.mark.parametrize("dtype", ["float32", "float64"])


def load(contents, dtype):
    return pickle.loads((contents.HERE / f"{dtype}.pickle").read_bytes())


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
        things = load(format1, dtype)
        again = pickle.loads(pickle.dumps(things))
        assert [repr(x) for x in again.values()] == [repr(x) for x in things.values()]
        for each in (things, again):
            answers = {name: format1.answers(thing) for name, thing in each.items()}
            assert_same(answers, EXPECTED[format1][dtype], dtype)
        assert things["fit"]._solver == jt.Pueyo(eta=0.5)


@both_dtypes
def test_pickles_of_format_2(dtype):
    with jax.enable_x64(dtype == "float64"):
        things = load(format2, dtype)
        for each in (things, pickle.loads(pickle.dumps(things))):
            assert_same(format2.all_answers(each), EXPECTED[format2][dtype], dtype)
            assert each["options"][2:] == (jt.fit_normal, jt.bootstrap)


@both_dtypes
@pytest.mark.slow
def test_pickles_of_format_2_give_profile_intervals(dtype):
    with jax.enable_x64(dtype == "float64"):
        things, expected = load(format2, dtype), EXPECTED[format2][f"{dtype} profiles"]
        for each in (things, pickle.loads(pickle.dumps(things))):
            assert_same(format2.profile_intervals(each), expected, dtype)


@pytest.mark.parametrize("name", ["fit", "records"])
def test_exported_functions_of_format_1(name):
    with jax.enable_x64(False):
        result = load_export(format1, name).call(*format1.functions()[name][1])
        assert_same(format1.answers(result), EXPECTED[format1][name], "float32")


@pytest.mark.parametrize("name", ["results", "records", "stack"])
def test_exported_functions_of_format_2(name):
    with jax.enable_x64(False):
        results = load_export(format2, name).call(*format2.functions()[name][1])
        assert_same(format2.all_answers(results), EXPECTED[format2][name], "float32")


def test_public_classes_go_by_their_public_names():
    classes = [x for x in map(jt.__dict__.get, jt.__all__) if isinstance(x, type)]
    assert {cls.__module__ for cls in classes} == {"jaxtrunc"}
    assert b"jaxtrunc._data" not in pickle.dumps(jt.summarize([1, 2]))

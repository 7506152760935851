"""What users stored with the first release opens whole, and gives the same answers."""

import json
import pickle

import jax
import numpy as np
import pytest
from format1.contents import HERE, answers, functions

import jaxtrunc as jt

EXPECTED = json.loads((HERE / "answers.json").read_text())


def assert_same_answers(thing, expected, dtype):
    tolerance = 1e-7 if dtype == "float64" else 2e-4
    for found, wanted in zip(answers(thing), expected, strict=True):
        assert np.shape(found) == np.shape(wanted)
        np.testing.assert_allclose(found, wanted, tolerance)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_pickles(dtype):
    with jax.enable_x64(dtype == "float64"):
        things = pickle.loads((HERE / f"{dtype}.pickle").read_bytes())
        assert things.keys() == EXPECTED[dtype].keys()
        for name, thing in pickle.loads(pickle.dumps(things)).items():
            assert repr(thing) == repr(things[name])
            assert_same_answers(things[name], EXPECTED[dtype][name], dtype)
        assert things["fit"]._solver == jt.Pueyo(eta=0.5)


@pytest.mark.parametrize("name", ["fit", "records"])
def test_exported_functions(name):
    with jax.enable_x64(False):
        exported = jax.export.deserialize(bytearray((HERE / f"{name}.export").read_bytes()))
        assert_same_answers(exported.call(*functions()[name][1]), EXPECTED[name], "float32")


def test_public_classes_go_by_their_public_names():
    classes = [x for x in map(jt.__dict__.get, jt.__all__) if isinstance(x, type)]
    assert {cls.__module__ for cls in classes} == {"jaxtrunc"}
    assert b"jaxtrunc._data" not in pickle.dumps(jt.summarize([1, 2]))

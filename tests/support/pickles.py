"""A look inside a pickle, to see what opening it would import."""

import io
import pickle


def names_in(stored):
    """Return the (module, name) of each class and function."""
    names = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            names.add((module, name))
            return super().find_class(module, name)

    Spy(io.BytesIO(stored)).load()
    return names


def modules_named_in(stored):
    return {
        f"{module}.{name}" if module == "jaxtrunc" else module.split(".")[0]
        for module, name in names_in(stored)
    }

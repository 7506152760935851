"""A look inside a pickle, to see what opening it would import."""

import io
import pickle


def modules_named_in(stored):
    modules = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(f"{module}.{name}" if module == "jaxtrunc" else module.split(".")[0])
            return super().find_class(module, name)

    Spy(io.BytesIO(stored)).load()
    return modules

"""What `Fit` and `ModelFit` share."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np

from jaxtrunc._base.pytree import Storable, is_traced, with_outside_fields
from jaxtrunc._base.status import FitError, Remedies, is_converged
from jaxtrunc._fit.report import describe_failures
from jaxtrunc._runtime.compiling import allows_nan
from jaxtrunc._runtime.padding import without_compiling
from jaxtrunc._runtime.placement import can_fetch
from jaxtrunc._runtime.sharding import MeshAxes, indexed, mesh_axes, with_automatic_sharding


class Outcome(Storable):
    """The base of `Fit` and `ModelFit`: a batch of maximised likelihoods, each with a status."""

    status: jax.Array
    log_likelihood: jax.Array

    def _num_parameters_and_n(self) -> tuple[int, jax.Array]:
        """Return the number of estimated parameters, and each group's number of observations."""
        raise NotImplementedError

    def _remedies(self) -> Remedies:
        """Return the advice for failures that suits the call that made this fit."""
        raise NotImplementedError

    def _text(self) -> str:
        """Return the text that printing a concrete fit shows."""
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch; () for one fit."""
        return self.status.shape

    @property
    def converged(self) -> jax.Array:
        """Whether each group's status is `CONVERGED` or `BOUNDARY`."""
        return without_compiling(is_converged, self.status)

    @property
    def aic(self) -> jax.Array:
        """Akaike's information criterion, `2 * k - 2 * log_likelihood`.

        Here k is the number of estimated parameters, which includes a psi that was estimated as 0.
        """
        num_parameters, _ = self._num_parameters_and_n()
        return without_compiling(lambda total: 2 * num_parameters - 2 * total, self.log_likelihood)

    @property
    def bic(self) -> jax.Array:
        """The Bayesian information criterion, `k * log(n) - 2 * log_likelihood`.

        Here k is the number of estimated parameters, as for `aic`.
        """
        num_parameters, n = self._num_parameters_and_n()

        def criterion(n: Any, log_likelihood: Any) -> jax.Array:
            module = n.__array_namespace__()
            return num_parameters * module.log(module.where(n > 0, n, 1)) - 2 * log_likelihood

        return without_compiling(criterion, n, self.log_likelihood)

    def check(self) -> Self:
        """Return the fit itself if every group converged, and otherwise raise.

        Raises:
            FitError: If some group did not converge. The message counts the groups by cause.
            TypeError: Under jit or vmap, where the status is not known. Use `converged` there.
        """
        if is_traced(self.status):
            raise TypeError("check() needs a concrete fit. Under jit or vmap, use fit.converged.")
        if problem := describe_failures(self.status, self._remedies()):
            raise FitError(problem)
        return self

    @allows_nan
    def __getitem__(self, index: Any) -> Self:
        """Return the fits of some groups of a batch, chosen by any NumPy index."""
        if not is_traced(index):
            # NumPy raises IndexError for an index out of range, which JAX would clamp.
            np.broadcast_to(False, self.shape)[index]
        # Lists and arrays are copied, since JAX takes no list as an index, and may read a NumPy
        # array after this call has returned.
        parts = [
            np.array(part) if isinstance(part, list | np.ndarray) else part
            for part in (index if isinstance(index, tuple) else (index,))
        ]
        rank = len(self.shape)

        def take(whole: Self, parts: list[Any]) -> Self:
            return jax.tree.map(lambda x: x[(*parts, *[slice(None)] * (x.ndim - rank))], whole)

        def batch_axes(whole: Self) -> MeshAxes:
            return indexed(mesh_axes(whole.status), parts)

        def on_any_mesh(whole: Self, parts: list[Any]) -> Self:
            return with_automatic_sharding(lambda whole: take(whole, parts), [whole], batch_axes)

        return with_outside_fields(without_compiling(on_any_mesh, self, parts), self)

    def __len__(self) -> int:
        return len(self.status)

    def __iter__(self) -> Iterator[Self]:
        return map(self.__getitem__, range(len(self)))

    def __bool__(self) -> bool:
        return True  # Python would otherwise ask for the length, which one fit does not have.

    def __repr__(self) -> str:
        if not (isinstance(self.status, jax.Array | np.ndarray) and can_fetch(self)):
            return f"{type(self).__name__}(status={self.status!r}, ...)"
        try:
            return self._text()
        except jax.errors.JAXTypeError:  # a concrete fit, printed inside jit
            with jax.ensure_compile_time_eval():
                return self._text()

"""The covariant derivative as a SciPy LinearOperator."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..errors import DataError
from .point import Point
from .variables import Ambient, Variables


def map_vectors(function: Callable[[np.ndarray], np.ndarray], size: int, vectors: np.ndarray) -> np.ndarray:
    """For a square operator's `matvec`, which gets a vector, a column, or from SciPy 1.18 a batch of rows."""
    if vectors.ndim == 1:
        return function(vectors)
    images = [function(vector) for vector in np.asarray(vectors).reshape(-1, size)]
    return np.array(images).reshape(vectors.shape)


class Derivative(LinearOperator):
    """∇X(x) on real coordinates in which the metric is the dot product.

    There are as many coordinates as the variables have real entries. Those normal to the manifold are
    mapped to zero, so each constraint adds a zero eigenvalue.
    """

    def __init__(self, point: Point, variables: Variables) -> None:
        super().__init__(np.dtype(np.float64), (point.layout.size,) * 2)
        self._point, self._variables = point, variables
        self._lock = threading.Lock()

    def _run(self, routine: str, vector: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        if np.iscomplexobj(vector):
            return self._run(routine, vector.real) + 1j * self._run(routine, vector.imag)
        vector = np.require(vector, np.float64, ["C", "W", "A", "E"]).reshape(-1)
        if vector.size != self.shape[0]:
            raise DataError(f"the vector has {vector.size} coordinates, but the operator has {self.shape[0]}")
        with self._lock:
            self._point.products += routine.startswith("operator")
            return self._point.apply(routine, vector, np.empty(vector.size) if out is None else out)

    def _matvec(self, vector: np.ndarray) -> np.ndarray:
        return map_vectors(partial(self._run, "operator"), self.shape[0], vector)

    def _rmatvec(self, vector: np.ndarray) -> np.ndarray:
        return map_vectors(partial(self._run, "operator_adjoint"), self.shape[0], vector)

    def apply(self, vector: np.ndarray, out: np.ndarray) -> np.ndarray:
        """`matvec` into a given float64 vector, without allocating."""
        fits = isinstance(out, np.ndarray) and out.shape == self.shape[:1] and out.dtype == np.float64
        if not (fits and out.flags.carray) or np.iscomplexobj(vector) or np.may_share_memory(vector, out):
            raise DataError(
                f"apply needs a real vector, and a separate contiguous float64 out of length {self.shape[0]}"
            )
        return self._run("operator", vector, out)

    def to_vector(self, tangent: Ambient) -> np.ndarray:
        """The coordinates of a tangent vector."""
        return self._run(
            "to_coordinates", self._point.layout.join(self._variables.unwrap(tangent, "the tangent"))
        )

    def to_tangent(self, vector: np.ndarray) -> Ambient:
        """The tangent vector with these coordinates."""
        if np.iscomplexobj(vector):
            raise DataError("coordinates are real; convert the real and imaginary parts separately")
        return self._variables.wrap(self._point.layout.blocks(self._run("to_tangent", vector)))

"""Bregman generators: strictly convex functions that define a divergence between vectors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import EPS, Floats
from distreg.errors import DistregError, list_names

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2


class Generator(ABC):
    """A function phi, whose divergence is ``phi(z) - phi(b) - grad phi(b) @ (z - b)``."""

    # Each coordinate lies strictly between these.
    _domain: tuple[float, float] = (-np.inf, np.inf)

    @abstractmethod
    def _divergence(self, z: Floats, b: Floats) -> tuple[float, Floats]:
        """Give the divergence, and its gradient in z."""

    @abstractmethod
    def _hessian(self, point: Floats) -> Floats:
        """Give the second derivative of phi, as a matrix."""

    def _matched(self, size: int, names: Callable[[], pd.Index]) -> "Generator":
        """Give the generator for some coefficients, or raise a DistregError if it cannot serve."""
        return self


def _log_ratio(z: Floats, b: Floats) -> Floats:
    return np.where(z > b / 2, np.log1p(np.maximum((z - b) / b, -0.5)), np.log(z / b))


class Entropy(Generator):
    """``sum(x * log(x))``, which gives the generalised Kullback-Leibler divergence."""

    _domain = (0.0, np.inf)

    def _divergence(self, z: Floats, b: Floats) -> tuple[float, Floats]:
        log_ratio = _log_ratio(z, b)
        return float(np.sum(z * log_ratio - (z - b))), log_ratio

    def _hessian(self, point: Floats) -> Floats:
        return np.diag(1 / point)


class Burg(Generator):
    """``-sum(log(x))``, which gives the Itakura-Saito divergence."""

    _domain = (0.0, np.inf)

    def _divergence(self, z: Floats, b: Floats) -> tuple[float, Floats]:
        return float(np.sum((z - b) / b - _log_ratio(z, b))), (z - b) / z / b

    def _hessian(self, point: Floats) -> Floats:
        return np.diag(1 / point**2)


def _is_positive_definite(matrix: Floats) -> bool:
    if not (np.isfinite(matrix).all() and np.all(matrix.diagonal() > 0)):
        return False
    scales = np.sqrt(matrix.diagonal())
    scaled = matrix / scales / scales[:, None]
    return np.allclose(scaled, scaled.T, atol=1e-7) and np.linalg.eigvalsh(scaled)[0] > 1e-13


class Mahalanobis(Generator):
    """The divergence ``(z - b) @ Q @ (z - b) / 2``, for a constraint's ``divergence=``.

    Parameters
    ----------
    Q : array_like
        A symmetric positive definite matrix with a row for each constrained coefficient, or the
        diagonal of one. pandas labels are matched to the coefficients' names.
    """

    def __init__(self, Q: Any) -> None:
        named = isinstance(Q, pd.Series | pd.DataFrame) and Q.index.inferred_type == "string"
        self._labels = Q.index if named else None
        if named and Q.ndim == 2:
            Q = Q.reindex(columns=Q.index)
        try:
            matrix = np.array(Q, dtype=float)
        except (TypeError, ValueError):
            raise DistregError(f"Mahalanobis needs a matrix of numbers, not {Q!r}.") from None
        matrix = np.diag(matrix) if matrix.ndim == 1 else np.atleast_2d(matrix)
        if matrix.shape != (len(matrix),) * 2 or not _is_positive_definite(matrix):
            raise DistregError(
                "Mahalanobis needs a square, symmetric, positive definite matrix, such as the "
                "inverse of a covariance."
            )
        self._matrix = (matrix + matrix.T) / 2

    def _divergence(self, z: Floats, b: Floats) -> tuple[float, Floats]:
        gradient = self._matrix @ (z - b)
        return float(gradient @ (z - b)) / 2, gradient

    def _hessian(self, point: Floats) -> Floats:
        return self._matrix

    def _matched(self, size: int, names: Callable[[], pd.Index]) -> Generator:
        if len(self._matrix) != size:
            raise DistregError(
                f"The Mahalanobis matrix has {len(self._matrix)} row(s) for {size} coefficient(s). "
                "Give one each, or choose the coefficients with on=."
            )
        if self._labels is None:
            return self
        if set(self._labels) != set(names()):
            raise DistregError(
                f"The Mahalanobis matrix is labelled {list_names(self._labels)}, but the "
                f"coefficients are {list_names(names())}. Make them match, or pass an array."
            )
        order = self._labels.get_indexer(names())
        return Mahalanobis(self._matrix[np.ix_(order, order)])

    def __repr__(self) -> str:
        return f"Mahalanobis(<{len(self._matrix)} x {len(self._matrix)} array>)"


class Bregman(Generator):
    """The divergence of your own generator, for a constraint's ``divergence=``.

    Parameters
    ----------
    generator : callable
        A strictly convex function of the 1-D array of coefficients. If it returns an array, the
        sum is taken.
    gradient : callable
        Its gradient.
    hessian : callable, optional
        Its second derivative, as a matrix or a diagonal. By default the gradient is differenced.
    domain : (float, float), default (-inf, inf)
        The open interval in which every coefficient must lie.

    Examples
    --------
    >>> Bregman(np.exp, np.exp, np.exp)
    Bregman(exp)
    """

    def __init__(
        self,
        generator: Callable[[Floats], Any],
        gradient: Callable[[Floats], Any],
        hessian: Callable[[Floats], Any] | None = None,
        domain: tuple[float, float] = (-np.inf, np.inf),
    ) -> None:
        if not (
            callable(generator) and callable(gradient) and (hessian is None or callable(hessian))
        ):
            raise DistregError("Bregman needs functions: the generator, its gradient, its Hessian.")
        if np.shape(domain) != (2,) or not domain[0] < domain[1]:
            raise DistregError(f"domain must be (lower, upper) with lower < upper, not {domain!r}.")
        self._functions, self._domain = (generator, gradient, hessian), (domain[0], domain[1])

    def _value(self, point: Floats) -> float:
        return float(np.sum(self._functions[0](point.copy())))

    def _gradient(self, point: Floats) -> Floats:
        return np.asarray(self._functions[1](point.copy()), dtype=float)

    def _hessian(self, point: Floats) -> Floats:
        if self._functions[2] is not None:
            matrix = np.asarray(self._functions[2](point.copy()), dtype=float)
            return matrix if matrix.ndim == 2 else np.diag(np.broadcast_to(matrix, len(point)))
        matrix = self._differences(self._gradient, point)
        return (matrix + matrix.T) / 2

    def _differences(self, function: Callable[[Floats], Any], point: Floats) -> Floats:
        room = np.minimum(point - self._domain[0], self._domain[1] - point)
        steps = np.maximum(1e-5 * np.minimum(room, 1 + np.abs(point)), 8 * EPS * np.abs(point))
        pairs = [(point + step, point - step) for step in np.diag(np.minimum(steps, room / 2))]
        return np.array([(function(up) - function(down)) / np.sum(up - down) for up, down in pairs])

    def _divergence(self, z: Floats, b: Floats) -> tuple[float, Floats]:
        step, at_z, at_b = z - b, self._gradient(z), self._gradient(b)
        terms = np.array([self._value(z), -self._value(b), -at_b @ step])
        if terms.sum() > 1e-6 * np.abs(terms).sum() or not step.any():
            return float(terms.sum()), at_z - at_b
        # Near the set the terms cancel, and a large v would magnify the rounding that is left.
        slopes = np.array([self._hessian(b + node * step) @ step for node in _NODES])
        value = float((_WEIGHTS * (1 - _NODES)) @ slopes @ step)
        if abs(value - terms.sum()) > 1e3 * EPS * np.abs(terms).sum():
            return float(terms.sum()), at_z - at_b
        return value, _WEIGHTS @ slopes

    def _matched(self, size: int, names: Callable[[], pd.Index]) -> Generator:
        low, high = self._domain
        shares = np.linspace(0.3, 0.7, size)
        span = min(high - low, 1.0)
        point = (low if np.isfinite(low) else min(high, 1.0) - span) + shares * span
        gradient = self._gradient(point)
        if gradient.shape != (size,) or not np.allclose(
            gradient, self._differences(self._value, point), rtol=1e-4, atol=1e-6
        ):
            raise DistregError("The Bregman gradient is not the derivative of its generator.")
        hessian = self._hessian(point)
        if hessian.shape != (size, size) or not np.allclose(
            hessian, self._differences(self._gradient, point), rtol=1e-4, atol=1e-6
        ):
            raise DistregError("The Bregman hessian is not the derivative of its gradient.")
        if not _is_positive_definite(hessian):
            raise DistregError("The Bregman generator must be strictly convex on its domain.")
        return self

    def __repr__(self) -> str:
        return f"Bregman({getattr(self._functions[0], '__name__', '...')})"


NAMED: dict[str, Generator | None] = {"euclidean": None, "kl": Entropy(), "itakura-saito": Burg()}

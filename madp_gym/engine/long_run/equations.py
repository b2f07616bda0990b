"""The linear equations of a chain, solved by factoring where that is cheap, or else by Krylov."""

import contextlib
import functools
from typing import Any

import numpy as np
import scipy.sparse

from madp_gym.arraytypes import Bools, Floats, Ints
from madp_gym.engine.blas import one_blas_thread
from madp_gym.engine.long_run.bellman import largest
from madp_gym.engine.long_run.chain import Chain, is_small
from madp_gym.engine.long_run.factoring import Factoring, Solver, dense_solver

_REDUCTION = 1e-6
_FIRST_PRODUCTS, _MOST_PRODUCTS = 200, 6400
# Besides its entries, a product in a Krylov solver costs this much for each state.
_STATE_WORK = 10
# Before giving up, factoring may take this many times the work done so far.
_LAST_RESORT = 30
_MOST_REFINEMENTS = 8
_DIVERGED = 1e100
_NEARLY_ONE = 1 - 1e-9


class Unsolvable(ArithmeticError):
    """The equations are singular, or so nearly that rounding hides their solution."""


class Equations:
    """x - discount * P x + x[anchor] = right in the `active` states, and x = right in the others.

    The anchor's term makes a chain that never ends well conditioned at any discount. It adds
    only a constant to the solution, and with no discount x[anchor] is the gain.
    """

    def __init__(
        self,
        chain: Chain,
        discount: float = 1.0,
        active: Bools | None = None,
        anchors: Ints | int | None = None,
    ) -> None:
        self._chain, self._size = chain, chain.size
        self._shares = np.ones(self._size) if active is None else active.astype(np.float64)
        self._weights = discount * self._shares
        self._anchors = None if anchors is None else np.full(self._size, anchors)
        self._solver: Solver | None = None
        self._work_done = 0.0

    def solve(
        self, right: Floats, slack: float, guess: Floats | None = None, *, transposed: bool = False
    ) -> Floats:
        """Refine until each equation holds within `slack`, or within its own rounding."""
        x = self.approximate(right, transposed) if guess is None else guess
        for attempt in range(_MOST_REFINEMENTS + 1):
            residual = right - self._apply(x, transposed)
            sizes = np.abs(x)
            sizes += np.abs(right) + np.abs(self._apply(sizes, transposed) - sizes)
            noise = self._chain.bellman.unit * sizes
            if (np.abs(residual) <= np.maximum(noise, slack)).all():
                return x
            if attempt < _MOST_REFINEMENTS:
                # The rounding of large values would otherwise drown the errors of small ones.
                x = x + self.approximate(residual * (np.abs(residual) > noise / 4), transposed)
        if largest(residual) > max(slack, 100 * noise.max()):
            raise Unsolvable
        return x

    def approximate(self, right: Floats, transposed: bool = False) -> Floats:
        """A solution that is good to several digits of its largest entry."""
        with one_blas_thread(), np.errstate(all="ignore"):
            if self._solver is None and is_small(self._size):
                self._solver = dense_solver(self._dense())
            solution = (self._solver or self._iterate)(right, transposed)
        if not largest(solution) < _DIVERGED:
            raise Unsolvable
        return solution

    def level(self, solution: Floats) -> float:
        """The term that a single anchor adds to every equation."""
        return 0.0 if self._anchors is None else float(solution[self._anchors[0]])

    def _apply(self, x: Floats, transposed: bool) -> Floats:
        if transposed:
            return self._sparse.T @ x
        result = x - self._weights * self._chain.step(x)
        if self._anchors is not None:
            result += self._shares * x[self._anchors]
        return result

    def _dense(self) -> Floats:
        size, matrix = self._size, self._chain.dense * -self._weights[:, None]
        matrix.ravel()[:: size + 1] += 1
        if self._anchors is not None:
            matrix[np.arange(size), self._anchors] += self._shares
        return matrix

    @functools.cached_property
    def _sparse(self) -> Any:
        moves = scipy.sparse.diags_array(self._weights) @ self._chain.graph
        matrix = scipy.sparse.eye_array(self._size, format="csr") - moves
        if self._anchors is not None:
            places = np.arange(self._size), self._anchors
            matrix += scipy.sparse.csr_array((self._shares, places), matrix.shape)
        return matrix

    @functools.cached_property
    def _factoring(self) -> Factoring | None:
        return Factoring(self._sparse, self._chain.components) if self._chain.is_listable else None

    def _iterate(self, right: Floats, transposed: bool) -> Floats:
        """Ever longer runs of BiCGSTAB, until factoring would cost no more than they have."""
        scale, products = largest(right) or 1.0, _FIRST_PRODUCTS
        x, residual = np.zeros(self._size), right / scale
        while products <= _MOST_PRODUCTS and largest(residual) > _REDUCTION:
            if factoring := self._factoring:
                self._work_done += products * (self._sparse.nnz + _STATE_WORK * self._size)
                allowance = _LAST_RESORT if products == _MOST_PRODUCTS else 1
                if factoring.work <= allowance * self._work_done:
                    self._solver = factoring.solver()
                    return self._solver(right, transposed)
            x += self._krylov(residual, products, transposed)
            residual, products = right / scale - self._apply(x, transposed), 2 * products
        if largest(residual) > 0.5:
            raise Unsolvable
        return scale * x

    def _krylov(self, right: Floats, products: int, transposed: bool) -> Floats:
        from scipy.sparse.linalg import LinearOperator, bicgstab

        def apply(x: Floats) -> Floats:
            if not largest(x) < _DIVERGED:
                raise Unsolvable
            return self._apply(x, transposed)

        operator = LinearOperator((self._size, self._size), apply, dtype=np.float64)
        with contextlib.suppress(Unsolvable):
            x = bicgstab(operator, right, rtol=0, atol=_REDUCTION / 2, maxiter=products // 2)[0]
            if largest(right - apply(x)) < largest(right) / 2:
                return x
        # It breaks down on chains that only drift one way. Damped sweeps never do.
        x = np.zeros(self._size)
        for _ in range(products):
            x += 0.9 * (right - apply(x))
        return x


def nearly_undiscounted(chain: Chain, anchor: int | None) -> Floats:
    """Values by which to improve a policy whose own equations are `Unsolvable`."""
    try:
        values = Equations(chain, _NEARLY_ONE, anchors=anchor).approximate(chain.rewards)
    except Unsolvable:
        values = chain.rewards
    return values if anchor is None else values - values[anchor]

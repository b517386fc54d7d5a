"""The nonlinear programme as the step loop sees it.

    minimise f(x)  subject to  c(x) = 0,  h(x) ≤ 0,  lower ≤ x ≤ upper

It is smooth and deterministic. It may stand in for another problem, and then says how far its
values can be from that one's, so that no step chases the difference.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from jax import Array

from jaxpen._base.counts import Work
from jaxpen._linalg.factorization import Factorizer
from jaxpen._linalg.primal_dual import Hessian
from jaxpen._nlp.linearization import Noise, ProblemLinearization
from jaxpen._problem.box import Box

Map = Callable[[Array], Array]


class Evaluation(Protocol):
    """The values and first derivatives at `x`, in a pytree that may hold more for the NLP's use."""

    @property
    def x(self) -> Array: ...

    @property
    def at(self) -> ProblemLinearization: ...


class HessianEstimate(Protocol):
    """The Hessian of w·f + λᵀ(c, h) to some accuracy, with its cost. `sizes` are typical of x."""

    @property
    def cost(self) -> Array:
        """The share of the remaining budget that one matrix or product takes."""

    @property
    def is_cheap(self) -> Array:
        """Whether it costs less than the iterations that it saves."""

    @property
    def is_complete(self) -> Array:
        """Whether it is the NLP's own Hessian."""

    @property
    def has_rank(self) -> Array:
        """Whether it is accurate enough to be better than BFGS's guess."""

    def matrix(self, x: Array, multipliers: Array, weight: Array, sizes: Array) -> Array: ...

    def product(self, x: Array, multipliers: Array, sizes: Array) -> Map: ...

    def work(self, calls: Any) -> list[Work]: ...


class DiagonalProbe(Protocol):
    """The cheapest product with the Hessian that still shows its diagonal."""

    def cost(self, products: Array) -> Array: ...

    def product(self, x: Array, multipliers: Array, sizes: Array) -> Map: ...

    def work(self, is_made: Array, products: Array) -> list[Work]: ...


class SparseHessianEstimate(Protocol):
    """The same Hessian in the form that a primal-dual system factors, in the scaled variables."""

    factorizer: Factorizer

    def zero(self, x: Array) -> Hessian: ...

    def read(self, x: Array, multipliers: Array, weight: Array, x_scale: Array) -> Hessian:
        """Return its arrays, which a loop can carry."""

    def complete(
        self, arrays: Hessian, x: Array, multipliers: Array, weight: Array, x_scale: Array
    ) -> Hessian:
        """Return the Hessian whose `arrays` were read with these arguments."""

    def work(self, calls: Any) -> list[Work]: ...


class NLP(Protocol):
    """The problem of one iteration. A greater `effort` asks for more accurate Hessians.

    Attributes:
        is_inequality: Which rows are h. The equalities come first.
        epsilon: The relative rounding error of the values.
        data_epsilon: That of the numbers that the constraints read, if it is larger.
        is_single: Whether `epsilon` is float32's, or coarser.
        is_soft_maximum: The rows whose slopes by most parameters vanish, in any units.
        is_sharp: Whether the curvature changes too fast between points for BFGS to follow.
        is_estimate: Whether the NLP only ever estimates the problem that it stands in for.
        curvature_noise: The negative curvature, beside the Hessian's size, that may be its error.
        least_radius: The least first trust radius that suits the NLP.
        has_dense_hessians: Whether an n × n Hessian is worth forming.
    """

    n: int
    m: int
    dtype: np.dtype
    box: Box | None
    is_inequality: np.ndarray
    is_affine: np.ndarray
    is_objective_affine: bool
    epsilon: float
    data_epsilon: float
    is_single: bool
    default_tol: float
    is_soft_maximum: np.ndarray
    is_sharp: Any
    is_estimate: bool
    curvature_noise: float
    least_radius: float
    has_dense_hessians: bool

    def representable(self, x: Array) -> Array:
        """Return `x` within the bounds, and rounded as the user's parameters are."""

    def empty_evaluation(self, x: Array) -> Evaluation: ...

    def evaluate(
        self, x: Array, x_scale: Array, latest: Any, reuse: tuple[Array, Array], multipliers: Array
    ) -> Evaluation:
        """Evaluate at `x`. `reuse` says whether `latest` is finite, and whether it is at `x`."""

    def charge(self, work: list[Work]) -> None:
        """Count `work`. An evaluation counts its own."""

    def measure_noise(self, evaluation: Any, multipliers: Array) -> tuple[Noise, Array]:
        """Return the values' standard errors, and the size of what averages to each constraint."""

    def gradient_magnitudes(self, evaluation: Any) -> Array:
        """Return the size of what averages to the objective's gradient, or zeros if unknown."""

    def predictor(self, evaluation: Any) -> Map | None:
        """Return a cheap estimate of the constraints near the point, if evaluating is dear."""

    def prediction_work(self, calls: Array) -> list[Work]: ...

    @property
    def predicts_correction(self) -> bool:
        """Whether `predictor` leaves no use for a second-order correction after a trial."""

    def has_second_derivatives(self) -> bool:
        """Return whether Hessians are exact. If not, they are dear differences of gradients."""

    def has_cheap_hessians(self) -> Any:
        """Return whether they are exact, or else cost less than an evaluation."""

    def dense_hessian(self, effort: Array) -> HessianEstimate: ...

    def hessian_products(
        self, effort: Array
    ) -> tuple[DiagonalProbe, HessianEstimate, HessianEstimate]:
        """Return products for the diagonal, rough ones, and the NLP's own."""

    def sparse_hessian(self, effort: Array) -> SparseHessianEstimate: ...

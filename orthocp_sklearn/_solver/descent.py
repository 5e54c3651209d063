"""Steps of EM with momentum, and what is tried when they come to rest."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from math import inf

import numpy as np

from .._core.aliases import Array
from .._core.limits import DOUBLE, SINGLE
from .._core.linalg import safe_divide
from .._data.protocol import Basis
from .als import Problem
from .em import (
    LEAST_VARIANCE,
    Expectation,
    Parameters,
    e_step,
    extrapolated,
    m_step,
    matrix_mode,
    with_orthogonal_latent,
)
from .incomplete import Incomplete
from .left_out import LeftOut
from .noise import NoiseRule
from .plan import LARGE
from .stopping import DEFAULT_TOL, RemainingGain

# The default tol is one of these, times the square of the observed fraction, since a
# step covers only that fraction of the way. The dearer a step, the sooner it stops.
_SMALL_TOL = 2e-3
_LARGE_TOL = 1e-2
# h is lowered only to under this fraction of itself. A smaller fall can come from
# overfitting, which a lower h would then feed.
_CLEAR_FALL = 1 / 4
# The steps that a new component gets to find its loadings.
_TRIAL_STEPS = 5
# The overlaps of large data take most of a step's time, and half as long in float32.
# That resolves the loss if h is at least this fraction of a sample's squared norm, and
# the sample has at least so many features.
_SINGLE_H = 1e-6
_SINGLE_FEATURES = 1000


class Descent:
    """The point of the least loss so far, and the steps that improve on it."""

    best: Expectation
    _left_out: LeftOut | None

    def __init__(
        self,
        data: Incomplete,
        problem: Problem,
        first: Basis,
        Z: Array,
        tol: float | None,
    ) -> None:
        """Start from the fit that had the means imputed, and its weighted scores Z."""
        self._data = data
        self._problem = problem
        self._constraints = problem.constraints
        self._default_tol = _default_tol(data)
        self.tol = self._default_tol if tol is None else tol
        # On images, tens of steps with small gains only turn the weak components, and
        # impute no better. So by default large data does not wait for such a tail.
        self._counts_tail = tol is not None or data.samples.n_entries <= LARGE

        latent = first.coefficients(safe_divide(Z, data.roots))
        self._noise, squared_error = NoiseRule.of(data, first, latent)
        h = self._noise.h(
            squared_error, lambda: LeftOut.of(data, first, latent).variance()
        )
        self._move_to(self._evaluate(self._start(first, latent, h)))

    def steps(self) -> Iterator[float]:
        """Take step after step, and yield the measure that `tol` bounds.

        The model is revised at the default `tol` even if the user's is less, so that a
        fit which is never to stop still lowers h.
        """
        while True:
            revise_at = max(self.tol, self._default_tol)
            for measure in self._steps_for_one_h():
                if revise_at and measure <= revise_at:
                    if self._replace_weakest() or self._lower_h():
                        break
                    revise_at = self.tol
                yield measure
            yield inf

    def left_out(self) -> LeftOut:
        """Return what the best point leaves out."""
        if self._left_out is None:
            best = self.best
            self._left_out = LeftOut.of(self._data, best.parameters, best.latent)
        return self._left_out

    def _steps_for_one_h(self) -> Iterator[float]:
        """A step whose momentum would raise the loss is made again without it."""
        data = self._data
        constraints = self._constraints
        remaining = RemainingGain(self._problem)
        previous = self.best.parameters
        streak = 0
        while True:
            loss = self.best.loss
            new = m_step(data, constraints, self.best)
            ahead = None
            if streak:
                ahead = extrapolated(data, constraints, new, previous, streak)
            if ahead and self._try(ahead):
                streak += 1
            else:
                # Only rounding keeps a plain step from lowering the loss.
                self._try(new)
                streak = 1
            previous = new
            gained = loss - self.best.loss
            reference = max(self._reference(), self._problem.rounding)
            if self._counts_tail:
                yield remaining.after(gained, reference)
            else:
                yield gained / reference if reference else 0.0

    def _reference(self) -> float:
        """Return what gains are measured against: the loss, or G if that is less."""
        explained = float(self._data.weights.total(self.best.scores**2).sum())
        return min(self.best.loss, explained)

    def _replace_weakest(self) -> bool:
        """Try the strongest thing left out in the weakest component's place.

        A component that the first fit missed is otherwise never found. While it is left
        out it also sets h, which hides its gain. So a clear fall of h is a success too.
        """
        if (replaced := self._with_weakest_replaced()) is None:
            return False
        before = self.best
        left_out = self._left_out
        self._move_to(self._evaluate(replaced))
        # If the tail was cut off, any further steps would gain, and prove nothing.
        n_steps = _TRIAL_STEPS if self._counts_tail else 0
        for _ in islice(self._steps_for_one_h(), n_steps):
            pass
        gained = before.loss - self.best.loss
        if gained > self._default_tol * self._reference() or self._lower_h():
            return True
        self.best = before
        self._left_out = left_out
        return False

    def _with_weakest_replaced(self) -> Parameters | None:
        """Return None if nothing stronger than the weakest component is left out."""
        old = self.best.parameters
        strengths = old.variances + old.prior_mean**2
        weakest = int(strengths.argmin())
        factors, found = self.left_out().in_place_of(weakest, self._constraints)
        variance = found / (1 - self._data.missing_fraction) ** 2
        if variance <= strengths[weakest]:
            return None
        is_weakest = np.arange(old.rank) == weakest
        new = replace(
            old,
            factors=factors,
            prior_mean=np.where(is_weakest, 0, old.prior_mean),
            variances=np.where(is_weakest, variance, old.variances),
            latent=None,
        )
        if old.latent is None:
            return new
        latent = self._evaluate(new).latent
        return with_orthogonal_latent(self._data, self._constraints, new, latent)

    def _lower_h(self) -> bool:
        """Estimate h again. On exact data it falls until nothing is shrunk."""
        best = self.best
        h = self._noise.h(best.squared_error, lambda: self.left_out().variance())
        if h >= _CLEAR_FALL * best.parameters.h:
            return False
        self._move_to(self._evaluate(replace(best.parameters, h=h)))
        return True

    def _start(self, first: Basis, latent: Array, h: float) -> Parameters:
        """The imputed means shrank the scores to the observed fraction. Undo that."""
        data = self._data
        constraints = self._constraints
        latent_mean = data.average(latent)
        deviations = (latent - latent_mean) / (1 - data.missing_fraction)
        start = Parameters(
            **first.as_keywords(),
            prior_mean=np.zeros(first.rank) if first.center else latent_mean,
            variances=np.maximum(data.average(deviations**2), LEAST_VARIANCE * h),
            h=h,
        )
        # A matrix with orthonormal components gets orthogonal scores by turning them.
        if 0 in constraints.free or matrix_mode(first, constraints) is not None:
            return start
        unshrunk = latent_mean + deviations
        return with_orthogonal_latent(data, constraints, start, unshrunk)

    def _try(self, parameters: Parameters) -> bool:
        """Move to some parameters if their loss is lower, and return whether it was."""
        trial = self._evaluate(parameters)
        lower = trial.loss < self.best.loss
        if lower:
            self._move_to(trial)
        return lower

    def _move_to(self, expectation: Expectation) -> None:
        self.best = expectation
        self._left_out = None

    def _evaluate(self, parameters: Parameters) -> Expectation:
        single = (
            self._data.samples.n_entries > LARGE
            and self.tol >= DEFAULT_TOL
            and parameters.n_features >= _SINGLE_FEATURES
            and parameters.h >= _SINGLE_H * parameters.total_variance
        )
        return e_step(self._data, parameters, SINGLE if single else DOUBLE)


def _default_tol(data: Incomplete) -> float:
    """The rarest features are the slowest, so their fractions get a harmonic mean."""
    fractions = np.atleast_1d(data.observed)
    fraction = 1 / np.mean(1 / fractions[fractions > 0])
    factor = _LARGE_TOL if data.samples.n_entries > LARGE else _SMALL_TOL
    return max(float(factor * fraction**2), DEFAULT_TOL)

"""Sweeps with Nesterov's momentum, restarted whenever it stops helping."""

from collections.abc import Iterator
from itertools import starmap

from ..._algebra import Array
from ..paper.sweeps import Point, Problem


def extrapolate(new: Array, old: Array, streak: int) -> Array:
    """Apply the momentum that has built up over `streak` steps."""
    return new + streak / (streak + 3) * (new - old)


def with_momentum(problem: Problem, point: Point) -> Iterator[Point]:
    """Sweep from an extrapolated point, and drop the momentum if G would fall.

    A discarded sweep is made again without momentum, and the two count as one.
    """
    previous, streak = point, 0
    while True:
        if streak:
            pairs = zip(point.factors, previous.factors, strict=True)
            ahead = (extrapolate(new, old, streak) for new, old in pairs)
            trial = problem.sweep(
                [*starmap(problem.constraints.approach, enumerate(ahead))]
            )
        if not streak or trial.objective < point.objective:
            trial, streak = problem.sweep(point.factors, point.product), 0
        previous, point, streak = point, trial, streak + 1
        yield point

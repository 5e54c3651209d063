"""Dense tensors with gaps, which are filled from the model as each block is read."""

from collections.abc import Sequence
from functools import partial

from ..._algebra.contractions import squared_norm
from ..._algebra.types import Array
from ..protocol import Tensor
from .blocks import Blocks
from .components import Components
from .reader import Reader, without_gaps
from .survey import Survey, unobserved_slices
from .tensor import BlockTensor


class IncompleteTensor(BlockTensor):
    """Zeros stand in the gaps for the start, and `completed` is the E step of EM."""

    def __init__(self, blocks: Blocks, survey: Survey, split: int) -> None:
        super().__init__(blocks, survey, split, partial(_zero_filled, survey.reader))
        self.unobserved_slices = unobserved_slices(blocks, survey.reader)

    def completed(self, weights: Array, factors: Sequence[Array]) -> Tensor:
        read = partial(_filled, self._survey.reader, self._components(factors))
        rows = factors[0] * weights
        return BlockTensor(self._blocks, self._survey, self._split, read, rows)

    def objective(self, weights: Array, factors: Sequence[Array]) -> float:
        kernel = partial(_squared_error, self._survey.reader, self._components(factors))
        error = self._blocks.total(kernel, factors[0] * weights)
        return self.squared_norm - float(error)

    def _components(self, factors: Sequence[Array]) -> Components:
        return Components(factors[1:], self.shape[0], self.dtype)


def _zero_filled(reader: Reader, raw: Array) -> Array:
    return without_gaps(reader(raw))


def _filled(reader: Reader, components: Components, raw: Array, rows: Array) -> Array:
    block = components.expand(rows)
    block += without_gaps(reader(raw) - block)
    return block


def _squared_error(
    reader: Reader, components: Components, raw: Array, rows: Array
) -> float:
    difference = components.expand(rows)
    difference -= reader(raw)
    return squared_norm(without_gaps(difference))

"""Leading singular vectors of a stack of matrices, from Gram matrices or products.

SciPy's iterative solvers take one matrix at a time. Here a single pass over the data
serves all the matrices and a block of vectors each, so the iteration is written out.
"""

from collections.abc import Callable
from math import inf

import numpy as np

from .._core.aliases import Array
from .._core.limits import require_memory
from .._core.linalg import descending_eigh
from .._data.protocol import Unfoldings

# The largest stack of Gram matrices that is worth forming.
_GRAM_ENTRIES = 2**22
# A side this long is cheap, even when it is the longer one.
_SHORT = 256
# On a tight cluster of eigenvalues, the iteration would never end.
_MAX_STEPS = 1000
# A Gram matrix with this side takes about half a minute to decompose.
_MOST_DECOMPOSED = 6000


def leading_singular_pairs(matrices: Unfoldings, k: int) -> tuple[Array, Array]:
    """Return squared singular values (count, k) and left vectors (count, n, k).

    The vectors are orthonormal even where a matrix has rank below `k`.
    """
    count, n, _ = matrices.shape
    values, vectors = _gram_eigenpairs(matrices, k)
    if matrices.transposed:
        padded = np.zeros((count, n, k))
        padded[:, :, : vectors.shape[2]] = matrices.dot(vectors)
        vectors = np.linalg.qr(padded).Q
    return np.maximum(values, 0), vectors


def leading_subspace(matrix: Unfoldings, k: int) -> tuple[Array, Array]:
    """Return roughly the first `k` squared singular values and left vectors.

    On a long side, two steps of subspace iteration replace the decomposition.
    """
    n = matrix.shape[1]
    if n <= 4 * k:
        gram = matrix.outer_dot(np.eye(n)[None]) if matrix.transposed else matrix.gram()
        values, vectors = descending_eigh(gram[0])
        return values[:k], vectors[:, :k]
    draws = np.random.default_rng(0).standard_normal((1, n, k))
    images = matrix.outer_dot(np.linalg.qr(matrix.outer_dot(draws)).Q)
    vectors, values, _ = np.linalg.svd(images[0], full_matrices=False)
    return values, vectors


def leading_energy(matrix: Unfoldings, k: int) -> float:
    """Return no less than the sum of the `k` largest squared singular values.

    An iteration approaches that sum from below, and may not arrive. Then the whole Gram
    matrix is decomposed if it is small enough, and the result is infinite if not.
    """
    values, vectors = _gram_eigenpairs(matrix, k)
    residuals = matrix.gram_dot(vectors) - vectors * values[:, None]
    if np.abs(residuals).max() <= 1e-11 * values.max():
        return float(np.maximum(values, 0).sum())
    if vectors.shape[1] > _MOST_DECOMPOSED:
        return inf
    return float(np.linalg.eigvalsh(matrix.gram())[0, -k:].sum())


def _gram_eigenpairs(matrices: Unfoldings, k: int) -> tuple[Array, Array]:
    count, n, m = matrices.shape
    side, other = (m, n) if matrices.transposed else (n, m)
    kept = min(k, side)
    cheap = count * side**2 <= _GRAM_ENTRIES and side <= max(2 * other, _SHORT)
    direct = cheap or side <= 2 * _basis_size(k)
    require_memory(
        8 * count * side * 4 * (side if direct else _basis_size(k)),
        f"Finding {k} singular vector(s) of {count} matrices of shape {(n, m)}",
        "Lower the rank, or use init='random'.",
    )
    if direct:
        return _leading_eigenpairs(matrices.gram(), kept)
    precision = float(np.finfo(matrices.dtype).eps)
    return block_lanczos(matrices.gram_dot, (count, side, k), precision)


def _leading_eigenpairs(grams: Array, k: int) -> tuple[Array, Array]:
    if k == 1 and grams.shape[1] >= 64:
        vectors = np.array([_leading_eigenvector(gram) for gram in grams])[:, :, None]
        return (vectors.mT @ grams @ vectors)[:, 0], vectors
    values, vectors = np.linalg.eigh(grams)
    return values[:, ::-1][:, :k], vectors[:, :, ::-1][:, :, :k]


def _leading_eigenvector(gram: Array) -> Array:
    """Square the matrix until only its leading eigenspace is left.

    On images that takes about five products, a fifth of the time of a decomposition.
    """
    # This vector is orthogonal to nothing regular.
    vector = np.sin(np.arange(1, len(gram) + 1) ** 2)
    if (trace := np.trace(gram)) > 0:
        power = gram / trace
        purity = 0.0
        for _ in range(64):
            power = power @ power
            earlier = purity
            purity = np.trace(power)
            power /= purity
            if purity > 1 - 1e-4 or abs(purity - earlier) < 1e-14:
                # Only the leading eigenvalue remains, or several tied ones.
                break
        vector = power @ (power @ vector)
    return vector / np.linalg.norm(vector)


def _basis_size(k: int) -> int:
    return max(6 * k, 24)


def block_lanczos(
    multiply: Callable[[Array], Array], shape: tuple[int, int, int], precision: float
) -> tuple[Array, Array]:
    """Return the leading eigenpairs of a stack of positive semidefinite operators.

    `shape` is that of the eigenvectors, (count, n, k), and `precision` is the
    rounding error of `multiply`. The basis is restarted from its best half when
    full. A tight cluster of eigenvalues can use up the steps; the vectors then mix
    members of that cluster, which barely moves the values.
    """
    count, n, k = shape
    # A fixed seed keeps the fit deterministic.
    generator = np.random.default_rng(0)
    tolerance = precision**0.8
    limit = _basis_size(k)
    # Both arrays hold a vector to a row.
    basis, images = np.empty((2, count, limit, n))
    small = np.zeros((count, limit, limit))
    fresh = generator.standard_normal((count, k, n))
    size = 0
    for _ in range(_MAX_STEPS):
        for _ in range(2):
            fresh = fresh - (fresh @ basis[:, :size].mT) @ basis[:, :size]
            fresh = np.linalg.qr(fresh.mT).Q.mT
        new = slice(size, size + k)
        size += k
        basis[:, new] = fresh
        images[:, new] = multiply(fresh.mT).mT
        small[:, new, :size] = images[:, new] @ basis[:, :size].mT

        values, rotation = np.linalg.eigh(small[:, :size, :size], UPLO="L")
        values = values[:, ::-1]
        rotation = rotation.mT[:, ::-1].copy()
        vectors = rotation[:, :k] @ basis[:, :size]
        fresh = rotation[:, :k] @ images[:, :size] - values[:, :k, None] * vectors
        residuals = np.sqrt(np.vecdot(fresh, fresh))
        if np.all(residuals <= tolerance * np.abs(values[:, :1])):
            break
        # Residuals can vanish or be dependent. A little noise keeps them out of the
        # span of the basis, where orthogonalising would leave only rounding.
        fresh /= np.where(residuals, residuals, 1)[:, :, None]
        fresh += generator.uniform(-1e-8, 1e-8, fresh.shape)
        if size + k > limit:
            half = limit // 2
            basis[:, :half] = rotation[:, :half] @ basis[:, :size]
            images[:, :half] = rotation[:, :half] @ images[:, :size]
            small[:, :half, :half] = values[:, :half, None] * np.eye(half)
            size = half
    return values[:, :k], vectors.mT

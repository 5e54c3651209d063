"""The scikit-learn transformer. Saved models name this module, so it cannot move."""

from collections.abc import Sequence
from math import prod, sqrt
from typing import Any, Self

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from ._algebra.constraints import Constraints
from ._algebra.contractions import khatri_rao
from ._algebra.types import Array, Shape
from ._checks.arguments import check_flag
from ._checks.limits import require_memory
from ._checks.modes import check_constraints
from ._checks.shapes import check_like_training, check_sample_shape
from ._data import open_samples, reconstruct
from ._data.protocol import Basis, Samples, Tensor
from ._data.recognition import as_array
from ._decomposition import OrthogonalCPResult, to_result
from ._fit.gaussian import score_samples
from ._fit.options import SETTINGS, Options, check_options
from ._fit.restarts import best_fit
from ._fit.summary import Summary, summarise


class OrthogonalCP(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Project tensor-valued samples onto orthonormal rank-one components.

    X is approximated by ``sum_i w_i * u_0i o u_1i o ...``, where the factors of some
    axes have orthonormal columns and the others have unit columns. Axis 0 holds the
    samples. The fit starts from Yang's approximation algorithm (arXiv:2012.14594)
    and is refined by epsilon-ALS.

    X may be dense, sparse, on disk or a Dask array. NaN and masked entries are
    missing values.

    Parameters
    ----------
    n_components : int, default=2
        The rank, R.
    n_orthogonal : int, optional
        Make the last t axes of X orthonormal, ``1 <= t <= X.ndim``.
    orthogonal_modes : sequence of int, optional
        Or name the orthonormal axes, at least one of them a feature axis. With
        neither, every feature axis at least `n_components` long is orthonormal.
    sample_shape : tuple of int, optional
        The shape, in C order, of each row of a flat X. Axis numbers refer to X after
        it is reshaped.
    center : bool, default=False
        Subtract the mean sample.
    init : str or (weights, factors), default="svd"
        "svd", "max_row", "random_row" and "random_projection" are the paper's
        Algorithm 1 with Procedures A to D. "hosvd" takes singular vectors for each
        orthonormal axis, and "random" draws feasible factors. Of a pair, the factors
        are projected onto the constraints and the weights are recomputed.
    n_init : int, default=1
        Keep the best of this many starts: `init`, then randomised ones.
    solver : {"accelerated", "als"}, default="accelerated"
        Epsilon-ALS with or without momentum.
    epsilon : float, default=1e-8
        The proximal term, relative to the norm of X.
    tol : float, optional
        By default 1e-5. "als" stops when the summed relative change of the factors
        is at most `tol`. "accelerated" stops when four sweeps in a row lower the
        squared error by at most this share of it, or by less still while only weak
        components move. With 0, exactly `max_iter` sweeps run, with no warning.
    max_iter : int, default=2000
        The most sweeps per start. With 0, the start is the result.
    random_state : int, RandomState or Generator, optional
        Seeds the randomised starts.
    verbose : int, default=0
        If positive, show a progress bar on stderr.

    Attributes
    ----------
    weights_ : ndarray of shape (n_components,)
        Non-negative and descending.
    factors_ : list of ndarray of shape (length, n_components)
        One per axis, axis 0 included. In each feature factor, the entry of largest
        magnitude of every column is positive.
    orthogonal_modes_ : tuple of int
        The orthonormal axes, ascending.
    mean_ : ndarray of shape (n_features,)
        The flattened mean sample; zeros without centring.
    components_ : ndarray of shape (n_components, n_features)
        The flattened rank-one tensors, as orthonormal rows. Computed on access.
    explained_variance_ : ndarray of shape (n_components,)
        The mean square of each column of ``transform(X)``.
    explained_variance_ratio_ : ndarray of shape (n_components,)
        The same, as a share of the second moment of the samples about `mean_`.
    noise_variance_ : float
        The squared error of the projection per sample and left-over dimension.
    reconstruction_err_ : float
        The Frobenius distance from ``X - mean_`` to ``(weights_, factors_)``, over
        the observed entries.
    objective_history_ : ndarray of shape (n_iter_ + 1,)
        G, the squared norm less the squared error, at the start and after each sweep.
    n_iter_ : int
        The number of sweeps from the start that was kept.
    converged_ : bool
        Whether the stopping rule was met.
    n_features_in_ : int
        The number of entries in one sample.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Set when X has column names that are all strings.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> images = load_digits().images
    >>> model = OrthogonalCP(6, orthogonal_modes=(1,)).fit(images)
    >>> [factor.shape for factor in model.factors_]
    [(1797, 6), (8, 6), (8, 6)]
    >>> model.transform(images[:5]).shape
    (5, 6)
    """

    weights_: Array
    factors_: list[Array]
    n_features_in_: int
    _mean: Array | None  # in double precision, whatever the data's
    _small_mean: bool
    _layout: Shape  # of one sample as it was passed to fit
    # The variances are kept in units of `_scale`, where squares cannot overflow.
    _scale: float
    _explained: Array
    _noise: float

    def __init__(
        self,
        n_components: int = 2,
        *,
        n_orthogonal: int | None = None,
        orthogonal_modes: Sequence[int] | None = None,
        sample_shape: Sequence[int] | None = None,
        center: bool = False,
        init: Any = "svd",
        n_init: int = 1,
        solver: str = "accelerated",
        epsilon: float = 1e-8,
        tol: float | None = None,
        max_iter: int = 2000,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.n_orthogonal = n_orthogonal
        self.orthogonal_modes = orthogonal_modes
        self.sample_shape = sample_shape
        self.center = center
        self.init = init
        self.n_init = n_init
        self.solver = solver
        self.epsilon = epsilon
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to X, of shape (n_samples, ...). `y` is ignored."""
        self._fit(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Return ``fit(X).transform(X)``, with one pass over X fewer."""
        return self._fit(X)

    def transform(self, X: Any) -> Any:
        """Project each sample onto the components.

        An incomplete sample gets its expected projection, given its observed entries,
        under the model of `score_samples`.

        Returns
        -------
        array of shape (n_samples, n_components)
            A lazy Dask array if X is one.
        """
        return self._open_like_training(X).project(self._basis())

    def inverse_transform(self, X: Any) -> Any:
        """Turn (n_samples, n_components) coordinates into samples shaped as in fit."""
        check_is_fitted(self)
        coordinates = as_array(X, "X")
        if coordinates.shape[1:] != self.weights_.shape:
            raise ValueError(
                f"inverse_transform takes the output of transform, of shape "
                f"(n_samples, {len(self.weights_)}); got {coordinates.shape}."
            )
        return reconstruct(coordinates, self._basis(), self._layout)

    def score_samples(self, X: Any) -> Array:
        """Return the log-likelihood of each sample's observed entries.

        The model is Gaussian, with variance `explained_variance_` along each
        component (but at least the noise's) and `noise_variance_` elsewhere.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return score_samples(self._open_like_training(X), self._basis())

    def score(self, X: Any, y: Any = None) -> float:
        """Return the mean log-likelihood per sample. `y` is ignored.

        On held-out samples it peaks at the right rank, unlike explained variance.
        """
        return float(self.score_samples(X).mean())

    @property
    def components_(self) -> Array:
        check_is_fitted(self)
        require_memory(
            self.weights_.nbytes * self.n_features_in_,
            "components_",
            "Use factors_, which holds the same in factored form.",
        )
        return np.array(khatri_rao(self.factors_[1:], self.weights_.dtype))

    @property
    def mean_(self) -> Array:
        check_is_fitted(self)
        if self._mean is None:  # not stored: sparse samples can be vast
            return np.broadcast_to(self.weights_.dtype.type(0), self.n_features_in_)
        return self._mean.astype(self.weights_.dtype, copy=False)

    @property
    def _n_features_out(self) -> int:
        return len(self.weights_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _fit(self, X: Any) -> Any:
        given = open_samples(X, "X")
        samples = given.reshaped(check_sample_shape(self.sample_shape, given.shape))
        constraints, options = self._check_parameters(samples.shape)
        names = _feature_names(X)

        fit = best_fit(samples, constraints, check_flag(self.center, "center"), options)

        result = to_result(fit, samples.dtype)
        summary = summarise(samples, fit, result.factors[1:])
        state = _fitted_state(result, summary, fit.tensor, constraints, given.shape[1:])
        # Only now, so that a fit that raises or is interrupted changes nothing.
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(state, **names)
        return summary.coordinates

    def _check_parameters(self, shape: Shape) -> tuple[Constraints, Options]:
        constraints = check_constraints(
            shape,
            self.n_components,
            self.n_orthogonal,
            self.orthogonal_modes,
            has_samples=True,
        )
        settings = {name: getattr(self, name) for name in SETTINGS}
        return constraints, check_options(shape, constraints, **settings)

    def _open_like_training(self, X: Any) -> Samples:
        check_is_fitted(self)
        # Names only: scikit-learn would compare the length of axis 1 and no other.
        validate_data(self, X, reset=False, skip_check_array=True, ensure_2d=False)
        samples = open_samples(X, "X")
        sample_shape = tuple(len(factor) for factor in self.factors_[1:])
        check_like_training(
            samples.shape, sample_shape, self._layout, type(self).__name__
        )
        return samples.reshaped(sample_shape)

    def _basis(self) -> Basis:
        return Basis(
            self.factors_[1:],
            self._mean,
            self._small_mean,
            self._scale,
            self._explained,
            self._noise,
        )


def _fitted_state(
    result: OrthogonalCPResult,
    summary: Summary,
    tensor: Tensor,
    constraints: Constraints,
    layout: Shape,
) -> dict[str, Any]:
    """Return the attributes of a fitted model."""
    variances, scale = summary.variances, tensor.scale
    return {
        "weights_": result.weights,
        "factors_": result.factors,
        "orthogonal_modes_": constraints.orthogonal,
        "explained_variance_": variances.explained * scale * scale,
        "explained_variance_ratio_": variances.explained / (variances.total or 1),
        "noise_variance_": variances.noise * scale * scale,
        "reconstruction_err_": sqrt(summary.squared_error) * scale,
        "objective_history_": result.objective_history,
        "n_iter_": result.n_iter,
        "converged_": result.converged,
        "n_features_in_": prod(layout),
        "_format_version": 1,
        "_mean": tensor.mean,
        "_small_mean": tensor.small_mean,
        "_layout": layout,
        "_scale": scale,
        "_explained": variances.explained,
        "_noise": variances.noise,
    }


def _feature_names(X: Any) -> dict[str, Array]:
    """Return the `feature_names_in_` attribute for X, if any, without setting it."""
    scratch = BaseEstimator()
    if not isinstance(X, np.ndarray):  # looking for a data frame shows in a small fit
        validate_data(scratch, X, skip_check_array=True, ensure_2d=False)
    return vars(scratch)

"""The scikit-learn transformer. Saved models name this module, so it cannot move."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ._algebra.constraints import Constraints
from ._algebra.contractions import khatri_rao
from ._algebra.types import Array, Shape
from ._attributes import fitted_state
from ._checks.arguments import check_flag
from ._checks.limits import require_memory
from ._checks.modes import check_constraints, check_streamable
from ._checks.shapes import check_like_training, check_sample_shape
from ._checks.weights import check_weights
from ._data import open_samples, reconstruct
from ._data.labels import Labels, aligned, labels_of, without_sample_coordinates
from ._data.protocol import Basis, Samples
from ._data.recognition import as_array
from ._decomposition import to_result
from ._fit.gaussian import mean_score, score_samples
from ._fit.options import SETTINGS, Options, check_options
from ._fit.restarts import best_fit
from ._fit.stream import Stream
from ._fit.streaming import STREAM_TOL, advance, batch_factor
from ._fit.summary import Summary, summarise
from ._frames import check_feature_names, feature_names, for_output
from ._saved import migrated


class OrthogonalCP(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Project tensor-valued samples onto orthonormal rank-one components.

    X is approximated by ``sum_i w_i * u_0i o u_1i o ...``, where the factors of some
    axes have orthonormal columns and the others have unit columns. Axis 0 holds the
    samples. The fit starts from Yang's approximation algorithm (arXiv:2012.14594)
    and is refined by epsilon-ALS.

    X may be dense, sparse, on disk or a Dask array. NaN and masked entries are
    missing values. After a fit on an xarray DataArray, later ones are lined up with
    it by their dims and coordinates.

    Parameters
    ----------
    n_components : int, default=2
        The rank, R.
    n_orthogonal : int, optional
        Make the last t axes of X orthonormal, ``1 <= t <= X.ndim``.
    orthogonal_modes : sequence of int or str, optional
        Or name the orthonormal axes, by number or as dims of a DataArray. At least
        one must be a feature axis. With neither, every feature axis at least
        `n_components` long is orthonormal. That suits recovering factors; to cluster
        images, see `TileAxes`.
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
        Epsilon-ALS with momentum, on a small core of X where that pays; or plain.
    epsilon : float, default=1e-8
        The proximal term, relative to the norm of X.
    tol : float, optional
        By default 1e-5, and 3e-4 where `partial_fit` goes on from earlier samples.
        "als" stops when the summed relative change of the factors is at most `tol`.
        "accelerated" stops when four sweeps in a row lower the squared error by at
        most this share of it, or by less still while only weak components move; a
        sweep that solves a core is allowed more. With 0, exactly `max_iter` sweeps
        run, with no warning.
    max_iter : int, default=2000
        The most sweeps per start. With 0, the start is the result.
    random_state : int, RandomState or Generator, optional
        Seeds the randomised starts. With None they draw on NumPy's global generator.
    verbose : int, default=0
        If positive, show a progress bar on stderr.

    Attributes
    ----------
    weights_ : ndarray of shape (n_components,)
        Non-negative and descending.
    factors_ : list of ndarray of shape (length, n_components)
        One per axis, axis 0 included. In each feature factor, the entry of largest
        magnitude of every column is positive. With weights, each row of the first is
        multiplied by the root of its weight. After `partial_fit` it has the last
        batch's rows only, and its columns are then shorter than one.
    n_components_ : int
        The rank.
    n_samples_seen_ : int or float
        The number of samples fitted, or with weights the sum of those.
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
        With gaps it is that of X as it was then filled, and can fall.
    n_iter_ : int
        The number of sweeps from the start that was kept.
    converged_ : bool
        Whether the fit stopped at a local maximum that the arithmetic could resolve.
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
    n_samples_seen_: float
    orthogonal_modes_: tuple[int, ...]
    _mean: Array | None  # in double precision, whatever the data's
    _small_mean: bool
    _layout: Shape  # of one sample as it was passed to fit
    # The variances are kept in units of `_scale`, where squares cannot overflow.
    _scale: float
    _explained: Array
    _noise: float
    _labels: Labels | None  # of X as it was passed to fit
    _stream: dict[str, Any] | None  # the fields of a `Stream`, after partial_fit

    def __init__(
        self,
        n_components: int = 2,
        *,
        n_orthogonal: int | None = None,
        orthogonal_modes: Sequence[int | str] | None = None,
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

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the model to X, of shape (n_samples, ...). `y` is ignored.

        A whole-number `sample_weight` counts as that many copies of its sample.
        """
        self._fit(X, sample_weight)
        return self

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Return ``fit(X).transform(X)``, mostly with one pass over X fewer."""
        samples, summary = self._fit(X, sample_weight)
        basis, known = summary.basis, summary.coordinates
        Z = (
            samples.project(basis)
            if known is None
            else samples.present(known * basis.scale)
        )
        return for_output(self, Z)

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Update the model with a batch of samples that will not be seen again.

        Between batches it keeps a sketch of 3 * `n_components` dense pseudo-samples.
        After `fit`, it goes on from the components. `y` is ignored.
        """
        going_on = hasattr(self, "weights_")
        seen: dict[str, Any]
        if going_on:
            samples = self._open_like_training(X, sample_weight)
            seen = {"_labels": without_sample_coordinates(self._labels)}
            before = len(self.weights_), self.orthogonal_modes_, self._mean is not None
        else:
            samples, seen = self._open_afresh(X, sample_weight)
            before = None
        constraints, center, options = self._check_parameters(samples, seen, going_on)
        past = (self._past_stream(), self._basis()) if going_on else None
        check_streamable(constraints, center, before)

        step = advance(past, samples, constraints, center, options)

        result = to_result(step.fit, self.weights_.dtype if going_on else samples.dtype)
        result.factors[0] = batch_factor(step, samples).astype(result.weights.dtype)
        seen["n_samples_seen_"] = getattr(self, "n_samples_seen_", 0) + _count(samples)
        state = fitted_state(result, step.summary, constraints)
        self.__dict__.update(state, **seen, _stream=dict(vars(step.stream)))
        return self

    def transform(self, X: Any) -> Any:
        """Project each sample onto the components.

        An incomplete sample gets its expected projection, given its observed entries,
        under the model of `score_samples`.

        Returns
        -------
        array of shape (n_samples, n_components)
            A lazy Dask array if X is one.
        """
        return for_output(self, self._open_like_training(X).project(self._basis()))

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

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the mean log-likelihood per sample, by weight. `y` is ignored.

        On held-out samples it peaks at the right rank, unlike explained variance.
        """
        return mean_score(self._open_like_training(X, sample_weight), self._basis())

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

    def __dir__(self) -> list[str]:
        # Notebooks evaluate whatever is listed, so large computed arrays are not.
        large = (
            vars(self).get("n_features_in_", 0) * vars(self).get("n_components_", 0)
            > 2**20
        )
        names = set(object.__dir__(self)) - (
            {"components_", "mean_"} if large else set()
        )
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            return [name for name in names if hasattr(self, name)]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrated(state))

    def _fit(self, X: Any, sample_weight: Any) -> tuple[Samples, Summary]:
        samples, seen = self._open_afresh(X, sample_weight)
        constraints, center, options = self._check_parameters(samples, seen)

        fit = best_fit(samples, constraints, center, options)

        result = to_result(
            fit, samples.dtype, samples.weights.unit if samples.weights else 1
        )
        summary = summarise(samples, fit, result.factors[1:])
        state = fitted_state(result, summary, constraints)
        # Only now, so that a fit that raises or is interrupted changes nothing.
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(
            state, **seen, n_samples_seen_=_count(samples), _stream=None
        )
        return samples, summary

    def _open_afresh(
        self, X: Any, sample_weight: Any
    ) -> tuple[Samples, dict[str, Any]]:
        """Return the samples, and the attributes that record the form of X."""
        given = open_samples(X, "X")
        samples = given.reshaped(check_sample_shape(self.sample_shape, given.shape))
        seen = {
            "_layout": given.shape[1:],
            "_labels": labels_of(X),
            **feature_names(X),
        }
        return samples.weighted(check_weights(sample_weight, given.shape[0])), seen

    def _open_like_training(self, X: Any, sample_weight: Any = None) -> Samples:
        check_is_fitted(self)
        check_feature_names(self, X)
        samples = open_samples(aligned(X, self._labels), "X")
        shape, sample_shape = samples.shape, self._basis().sample_shape
        check_like_training(shape, sample_shape, self._layout, type(self).__name__)
        return samples.reshaped(sample_shape).weighted(
            check_weights(sample_weight, shape[0])
        )

    def _check_parameters(
        self, samples: Samples, seen: dict[str, Any], going_on: bool = False
    ) -> tuple[Constraints, bool, Options]:
        shape, labels = samples.shape, seen["_labels"] or ()
        constraints = check_constraints(
            shape,
            self.n_components,
            self.n_orthogonal,
            self.orthogonal_modes,
            has_samples=True,
            dims=[dim for dim, _ in labels] if len(labels) == len(shape) else None,
        )
        settings = {name: getattr(self, name) for name in SETTINGS}
        if going_on:  # from the last factors
            settings |= {"init": "svd", "n_init": 1}
            settings["tol"] = STREAM_TOL if self.tol is None else self.tol
        options = check_options(shape, constraints, **settings)
        return constraints, check_flag(self.center, "center"), options

    def _past_stream(self) -> Stream:
        if self._stream:
            return Stream(**self._stream)
        coordinates = self.factors_[0] * self.weights_
        return Stream.of_model(self._basis(), coordinates, self.n_samples_seen_)

    def _basis(self) -> Basis:
        return Basis(
            self.factors_[1:],
            self._mean,
            self._small_mean,
            self._scale,
            self._explained,
            self._noise,
        )


def _count(samples: Samples) -> float:
    weights = samples.weights
    return float(weights.copies.sum() * weights.unit) if weights else samples.shape[0]

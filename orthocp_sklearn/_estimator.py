"""The scikit-learn transformer."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from math import sqrt
from typing import Any, Self

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ._core.aliases import Array, Shape
from ._core.constraints import Constraints
from ._core.limits import DOUBLE, require_memory
from ._core.linalg import khatri_rao
from ._core.validation import (
    check_flag,
    check_power,
    check_sample_shape,
    check_unchanged,
)
from ._data import open_samples, reconstruct
from ._data.inputs import Input, recognise
from ._data.labels import (
    Labels,
    attributes_for,
    check_column_levels,
    without_sample_coordinates,
)
from ._data.outputs import as_frame
from ._data.per_sample import check_target, weights_for
from ._data.protocol import Samples, weights_of
from ._decomposition import OrthogonalCPResult, to_result
from ._model.imputation import transform
from ._model.leverage import warn_if_one_sample_holds
from ._model.likelihood import mean_score, score_samples
from ._model.model import Model, Projection
from ._orthogonal_modes import (
    RankTooHighError,
    call_for_samples,
    check_constraints,
    check_streamable,
    warn_if_axes_are_poor,
    warn_of_short_axis,
)
from ._saved import FORMAT_VERSION, fitted_state, migrated, saved_fields
from ._solver.fit import Fit, check_convergence, decompose, projection_of
from ._solver.options import Options, check_options
from ._solver.stream import Stream, advance, batch_factor, stream_of

# `dir` hides `components_` and `mean_` if the components have more entries than this.
_MOST_LISTED_ENTRIES = 2**20


class OrthogonalCP(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Project tensor-valued samples onto orthonormal rank-one components.

    X is approximated by ``sum_i w_i * u_0i o u_1i o ...``, where the factors of some
    axes have orthonormal columns and the others have unit columns. Axis 0 holds the
    samples. The fit starts from Yang's approximation algorithm (arXiv:2012.14594)
    and is refined by epsilon-ALS.

    X may be dense, sparse, on disk or a Dask array. NaN and masked entries are
    missing values. After a fit on an xarray DataArray, later ones are aligned with
    it by their dims and coordinates.

    Parameters
    ----------
    n_components : int, default=2
        The rank, R.
    n_orthogonal : int, optional
        The number of orthonormal axes, t. They are the last t axes of X, unless
        `orthogonal_modes` is "auto".
    orthogonal_modes : "auto" or sequence of int or str, optional
        "auto" takes the feature axis, or the `n_orthogonal` feature axes, whose model
        explains most, among those at least `n_components` long. Ties go to the later
        axes, and `partial_fit` chooses on its first batch. Or name the axes, by number
        or as dims of a DataArray; at least one must be a feature axis.

        With neither parameter, every feature axis at least `n_components` long is
        orthonormal, as in the paper. That suits little real data, and gives a
        `DefaultAxesWarning` if one orthonormal axis would fit clearly better. There is
        also one if a lower rank would explain more, on an axis that is now too short.
    sample_shape : tuple of int, optional
        The shape, in C order, of each row of a flat X. Axis numbers refer to X after
        it is reshaped.
    center : bool, default=False
        Subtract the mean sample.
    whiten : bool or float, default=False
        Divide each score by its root mean square in training, to this power from
        0 to 1. True is 1. Only with `center` is that its standard deviation.
        `inverse_transform` undoes it, and `score` ignores it. A score that is
        always zero is left alone.
    init : str or (weights, factors), default="svd"
        "svd", "max_row", "random_row" and "random_projection" are the paper's
        Algorithm 1 with Procedures A to D. "hosvd" takes singular vectors for each
        orthonormal axis, and "random" draws feasible factors. Of a pair, the factors
        are projected onto the constraints and the weights are recomputed. For a
        matrix, the default solver takes "svd" in place of "random" or a pair, unless
        `tol` or `max_iter` is 0, because that start is already the best model.
    n_init : int, default=1
        Keep the best of this many starts: `init`, then randomised ones.
    solver : {"accelerated", "als"}, default="accelerated"
        Epsilon-ALS with momentum on a compressed copy of X, checked against X; or
        plain epsilon-ALS on X, as in the paper.
    epsilon : float, default=1e-8
        The proximal term, relative to the norm of X.
    tol : float, optional
        The fit stops when its latest sweeps, and those to come, lower the squared error
        by at most this fraction of it; "als" keeps the paper's measure, the relative
        change of the factors. By default it is 1e-4, but 5e-3 for data of over a
        million entries, and 1e-5 for "als". With missing values it bounds the gains of
        EM's loss instead, and is by default from 1e-4 to 1e-2. With 0, exactly
        `max_iter` sweeps run.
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
        The number of samples fitted, or with weights the sum of those. A sample that
        has no observed entries does not count.
    orthogonal_modes_ : tuple of int
        The orthonormal axes, ascending.
    mean_ : ndarray of shape (n_features,)
        The flattened mean sample; zeros without centring.
    components_ : ndarray of shape (n_components, n_features)
        The flattened rank-one tensors, as orthonormal rows. Computed on access.
    explained_variance_ : ndarray of shape (n_components,)
        The mean square of each column of ``transform(X)``, before any whitening. It
        divides by n_samples, and not by one less as PCA does.
    explained_variance_ratio_ : ndarray of shape (n_components,)
        The same, as a fraction of the second moment of the samples about `mean_`.
        Without `center` that includes the mean, so it cannot be compared with PCA's.
        With missing values, the sum is the fraction explained of the observed entries.
    noise_variance_ : float
        The squared error of the projection per sample and left-over dimension. With
        missing values it also allows for the degrees of freedom that the fit uses up.
    reconstruction_err_ : float
        The Frobenius distance from ``X - mean_`` to ``(weights_, factors_)``, over
        the observed entries.
    objective_history_ : ndarray of shape (n_iter + 1,)
        The explained sum of squares, at the start and after each sweep. With missing
        values it is that of X as it was then imputed, and can fall.
    n_iter_ : int
        The number of sweeps of X from the start that was kept. Those of the compressed
        copy are not counted. With missing values, a step of EM counts as a sweep.
    converged_ : bool
        Whether the fit met `tol`, with components that the arithmetic could resolve.
    n_features_in_ : int
        The number of entries in one sample.
    feature_names_in_ : ndarray of shape (n_features,)
        Set when X has column names that are all strings.

    Notes
    -----
    For float32 data, the weights, factors, mean, components and scores are float32.
    A default fit of over a million 8-bit entries gives float64, good to about 1e-6,
    and so does that model's `transform` of 8-bit data.
    A fit that does not converge gives a `ConvergenceWarning`, unless `tol` or
    `max_iter` is 0. `fit` also warns if one sample holds nearly all of a strong
    component, as a wild value does. `MaskOutliers` is the step for that.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sklearn.pipeline import make_pipeline
    >>> from orthocp_sklearn import TileAxes
    >>> images = load_digits().images
    >>> model = OrthogonalCP(6, center=True, orthogonal_modes="auto").fit(images)
    >>> [factor.shape for factor in model.factors_]
    [(1797, 6), (8, 6), (8, 6)]

    Images fit better in tiles, which also allow more components:

    >>> model = OrthogonalCP(20, center=True, orthogonal_modes="auto")
    >>> make_pipeline(TileAxes(), model).fit_transform(images).shape
    (1797, 20)
    """

    weights_: Array
    factors_: list[Array]
    n_features_in_: int
    n_samples_seen_: float
    orthogonal_modes_: tuple[int, ...]
    # The shape of one sample as it was passed to fit.
    _layout: Shape
    # The labels of X as it was passed to fit.
    _labels: Labels | None
    # See `attributes_for`.
    _other_labels: dict[str, Any]
    # See `saved_fields`.
    _model: dict[str, Any]
    # The sketch of a `Stream`, after partial_fit.
    _sketch: Array | None
    # Whether the fit multiplied in float32, as `transform` then does with 8-bit data.
    _single_products = False

    def __init__(
        self,
        n_components: int = 2,
        *,
        n_orthogonal: int | None = None,
        orthogonal_modes: Sequence[int | str] | str | None = None,
        sample_shape: Sequence[int] | None = None,
        center: bool = False,
        whiten: bool | float = False,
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
        self.whiten = whiten
        self.init = init
        self.n_init = n_init
        self.solver = solver
        self.epsilon = epsilon
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            The samples, each of the same shape. NaN marks a missing value.
        y : array-like of shape (n_samples,), optional
            Not used, but it gets a warning if its labels are not aligned with X's.
        sample_weight : array-like of shape (n_samples,), optional
            A whole number counts as that many copies of its sample.

        Returns
        -------
        self
        """
        self._fit(recognise(X), y, sample_weight)
        return self

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Return ``fit(X).transform(X)``, mostly with one pass over X fewer.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            The samples, each of the same shape. NaN marks a missing value.
        y : array-like of shape (n_samples,), optional
            Not used, but it gets a warning if its labels are not aligned with X's.
        sample_weight : array-like of shape (n_samples,), optional
            A whole number counts as that many copies of its sample.

        Returns
        -------
        array of shape (n_samples, n_components)
            A lazy Dask array if X is one.
        """
        X = recognise(X)
        samples, (model, Z, _) = self._fit(X, y, sample_weight)
        if samples.weights:
            # Z carries the roots of the copies, and so lacks samples of no weight.
            return self._output(transform(samples, model), X)
        return self._output(samples.as_output(Z * model.scale), X)

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Update the model with a batch of samples that will not be seen again.

        Between batches it keeps a sketch of 3 * `n_components` dense pseudo-samples.
        After `fit`, it goes on from the components. A later batch with no observed
        entries, or no weight, changes nothing.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            The samples, each of the same shape. NaN marks a missing value.
        y : array-like of shape (n_samples,), optional
            Not used, but it gets a warning if its labels are not aligned with X's.
        sample_weight : array-like of shape (n_samples,), optional
            A whole number counts as that many copies of its sample.

        Returns
        -------
        self
        """
        past = self._stream() if hasattr(self, "weights_") else None
        seen: dict[str, Any]
        if past:
            X, samples = fitted_state(self).open(X, sample_weight, allow_zero=True)
            seen = {"_labels": without_sample_coordinates(self._labels)}
        else:
            X = recognise(X)
            samples, seen = self._open_afresh(X, sample_weight)
        check_target(y, X)
        constraints, center, options = self._check_parameters(samples, seen, bool(past))
        check_streamable(constraints)

        if (step := advance(past, samples, constraints, center, options)) is None:
            return self

        stream, fit = step
        dtype = self.weights_.dtype if past else samples.dtype
        stored = min(dtype, samples.dtype, key=lambda dtype: dtype.itemsize)
        check_convergence(fit, options, stored)
        result = to_result(fit, dtype)
        model = stream.model
        result.factors[0] = batch_factor(model, fit).astype(dtype)
        error = sqrt(model.residual) * sqrt(model.total_weight) * model.scale
        seen["n_samples_seen_"] = getattr(self, "n_samples_seen_", 0) + _count(fit)
        _warn_of_axes(fit, error)
        state = _attributes(result, model, error, fit.constraints)
        self.__dict__.update(state, **seen, _sketch=stream.sketch)
        return self

    def transform(self, X: Any) -> Any:
        """Return the scores: the projection of each sample onto the components.

        Unlike PCA's, the columns can be correlated. Missing values are imputed first:
        with the feature means, plus what the observed entries say of the components.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Samples of the shape that `fit` saw.

        Returns
        -------
        array of shape (n_samples, n_components)
            A lazy Dask array if X is one.
        """
        fitted = fitted_state(self)
        X, samples = fitted.open(X)
        scores = transform(samples, fitted.model, self._single_products)
        return self._output(scores, X)

    def inverse_transform(self, X: Any) -> Any:
        """Turn scores back into samples.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_components)
            Scores, as `transform` returns them.

        Returns
        -------
        array of shape (n_samples, ...)
            Shaped as the samples were in `fit`, and lazy if X is a Dask array.
        """
        fitted = fitted_state(self)
        scores = recognise(X)
        if scores.array.shape[1:] != self.weights_.shape:
            raise ValueError(
                f"inverse_transform takes the output of transform, of shape "
                f"(n_samples, {len(self.weights_)}); got {scores.array.shape}."
            )
        first, *others = self.factors_[1:]
        model = replace(fitted.model, factors=[first * fitted.divisors(), *others])
        return reconstruct(scores, model, self._layout)

    def score_samples(self, X: Any) -> Array:
        """Return the log-likelihood of each sample's observed entries.

        The model is Gaussian, with variance `explained_variance_` along each
        component (but at least the noise's) and `noise_variance_` elsewhere.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Samples of the shape that `fit` saw.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        fitted = fitted_state(self)
        return score_samples(fitted.open(X)[1], fitted.model)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the mean log-likelihood per sample.

        On held-out samples it peaks at the right rank, unlike explained variance.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Samples of the shape that `fit` saw.
        y : ignored
        sample_weight : array-like of shape (n_samples,), optional
            A whole number counts as that many copies of its sample.

        Returns
        -------
        float
        """
        fitted = fitted_state(self)
        return mean_score(fitted.open(X, sample_weight)[1], fitted.model)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Return the names of the scores: "orthogonalcp0", "orthogonalcp1" and so on.

        Parameters
        ----------
        input_features : array-like of str, optional
            These are only checked. For a tensor they may name axis 1 alone, as those of
            the earlier steps do.

        Returns
        -------
        ndarray of str, of shape (n_components,)
        """
        check_is_fitted(self)
        if self._layout[1:] and np.size(input_features) == self._layout[0]:
            input_features = None
        return super().get_feature_names_out(input_features)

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
        if (mean := fitted_state(self).model.origin) is None:
            # A sample can be vast, so its zeros are not stored.
            return np.broadcast_to(self.weights_.dtype.type(0), self.n_features_in_)
        return mean.astype(self.weights_.dtype, copy=False)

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
        n_features = vars(self).get("n_features_in_", 0)
        rank = vars(self).get("n_components_", 0)
        names = set(object.__dir__(self))
        if n_features * rank > _MOST_LISTED_ENTRIES:
            names -= {"components_", "mean_"}
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            return [name for name in names if hasattr(self, name)]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrated(state))

    def _fit(self, X: Input, y: Any, sample_weight: Any) -> tuple[Samples, Projection]:
        check_target(y, X)
        samples, seen = self._open_afresh(X, sample_weight)
        constraints, center, options = self._check_parameters(samples, seen)

        fit = decompose(samples, constraints, center, options)

        check_convergence(fit, options, samples.dtype)
        unit = samples.weights.unit if samples.weights else 1
        result = to_result(fit, samples.dtype, unit)
        projection = projection_of(fit, result.factors[1:])
        model, _, squared_error = projection
        error = sqrt(max(squared_error, 0)) * sqrt(unit) * model.scale
        _warn_of_axes(fit, error / sqrt(unit))
        copies = weights_of(fit.samples).copies
        warn_if_one_sample_holds(X, model, projection.scores, copies)
        state = _attributes(result, model, error, fit.constraints)
        # The state is set last, so a fit that raises or is interrupted changes nothing.
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(state, **seen, n_samples_seen_=_count(fit), _sketch=None)
        self._single_products = bool(fit.tensor.dtype != samples.dtype == DOUBLE)
        return fit.samples, projection

    def _open_afresh(
        self, X: Input, sample_weight: Any
    ) -> tuple[Samples, dict[str, Any]]:
        """Return the samples, and the attributes that record the form of X."""
        given = open_samples(X)
        samples = given.reshaped(check_sample_shape(self.sample_shape, given.shape))
        check_column_levels(X, samples.shape[1:])
        seen = {"_layout": given.shape[1:], **attributes_for(X)}
        return samples.weighted(weights_for(X, sample_weight)), seen

    def _check_parameters(
        self, samples: Samples, seen: dict[str, Any], resuming: bool = False
    ) -> tuple[Constraints, bool, Options]:
        shape = samples.shape
        labels = seen["_labels"] or ()
        try:
            constraints = check_constraints(
                shape,
                self.n_components,
                self.n_orthogonal,
                self.orthogonal_modes,
                has_samples=True,
                can_choose=True,
                dims=[dim for dim, _ in labels] if len(labels) == len(shape) else None,
            )
        except RankTooHighError as error:
            flat = self.sample_shape is not None
            advice = call_for_samples(shape, self.n_components, flat)
            note = "X there is what this model gets, after any earlier steps."
            raise ValueError(f"{error} {advice} {note}") from None
        settings = dict(vars(self))
        center = check_flag(self.center, "center")
        check_power(self.whiten, "whiten")
        if resuming:
            # The user's `init` and `n_init` were for the first batch only.
            settings |= {"init": "svd", "n_init": 1}
            asked = check_sample_shape(self.sample_shape, (shape[0], *self._layout))
            check_unchanged("the sample shape", shape[1:], asked)
            check_unchanged("the rank", len(self.weights_), constraints.rank)
            if self.orthogonal_modes_ in constraints.choices:
                constraints = constraints.chosen(self.orthogonal_modes_)
            check_unchanged("the axes", self.orthogonal_modes_, constraints.orthogonal)
            check_unchanged("center", fitted_state(self).model.center, center)
        options = check_options(shape, constraints, settings)
        plain = self.n_orthogonal is None and self.orthogonal_modes is None
        auto = isinstance(self.orthogonal_modes, str)
        one_chosen = auto and len(constraints.orthogonal) == 1
        compare = (plain or one_chosen) and options.converging and not resuming
        return constraints, center, replace(options, compare_axes=compare)

    def _output(self, scores: Any, X: Input) -> Any:
        if check_power(self.whiten, "whiten"):
            scores = scores / fitted_state(self).divisors().astype(scores.dtype)
        return as_frame(self, scores, X)

    def _stream(self) -> Stream:
        model = fitted_state(self).model
        if self._sketch is not None:
            return Stream(model, self._sketch)
        return stream_of(model, self.factors_[0] * self.weights_)


def _attributes(
    result: OrthogonalCPResult, model: Model, error: float, constraints: Constraints
) -> dict[str, Any]:
    """Return the attributes that come from a fit. They are arrays and plain values."""
    return {
        "weights_": result.weights,
        "factors_": result.factors,
        "n_components_": constraints.rank,
        "orthogonal_modes_": constraints.orthogonal,
        "explained_variance_": model.explained * model.scale * model.scale,
        "explained_variance_ratio_": model.explained_ratio,
        "noise_variance_": float(model.noise) * model.scale * model.scale,
        "reconstruction_err_": error,
        "objective_history_": result.objective_history,
        "n_iter_": result.n_iter,
        "converged_": bool(result.converged),
        "n_features_in_": model.n_features,
        "_format_version": FORMAT_VERSION,
        "_model": saved_fields(model),
    }


def _warn_of_axes(fit: Fit, error: float) -> None:
    """A stream's fit knows only its sketch's error, and `error` has the rest too."""
    gain, own_error, short_axis = fit.other_axes
    shape = fit.samples.shape
    rank = fit.constraints.rank
    scale = fit.tensor.scale
    error = max(error, sqrt(own_error) * scale)
    warn_if_axes_are_poor(sqrt(gain) * scale, error, shape, rank)
    if short_axis:
        warn_of_short_axis(shape, rank, short_axis)


def _count(fit: Fit) -> float:
    weights = fit.samples.weights
    if weights is None:
        return fit.samples.shape[0]
    return float(weights.copies.sum() * weights.unit)

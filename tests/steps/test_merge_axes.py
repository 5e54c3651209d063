import dask.array as da
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from orthocp_sklearn import MergeAxes, OrthogonalCP

from ..helpers import normal

X = np.arange(120, dtype=np.uint8).reshape(2, 4, 5, 3)
EXPECTED = np.einsum("nhwc->nwhc", X).reshape(2, 5, 12)


@pytest.mark.parametrize(
    ("convert", "kind"),
    [
        (np.asarray, np.ndarray),
        (list, np.ndarray),
        (zarr.array, np.ndarray),
        (da.from_array, da.Array),
        (sparse.coo_array, sparse.coo_array),
    ],
)
def test_axes_move_to_the_end_and_merge_without_a_fit(convert, kind):
    merged = MergeAxes((1, -1)).transform(convert(X))
    assert isinstance(merged, kind)
    assert merged.dtype == np.uint8
    assert_array_equal(
        merged.toarray() if sparse.issparse(merged) else merged, EXPECTED
    )
    back = MergeAxes((1, -1)).fit(convert(X)).inverse_transform(merged)
    assert isinstance(back, kind)
    assert_array_equal(back.toarray() if sparse.issparse(back) else back, X)


def test_pipeline_gives_images_back():
    images = np.einsum("n,hc,w->nhwc", normal(6), normal(4, 3), normal(5))
    pipeline = make_pipeline(MergeAxes((3, 1)), OrthogonalCP(1))
    assert_allclose(pipeline.inverse_transform(pipeline.fit_transform(images)), images)
    with pytest.raises(ValueError, match=r"\(5, 12\)"):
        pipeline[0].inverse_transform(normal(2, 12, 5))


def test_order_of_the_axes_and_masks_are_kept():
    merged = MergeAxes((3, 1)).fit_transform(np.ma.masked_less(X, 50))
    assert_array_equal(merged.mask, np.einsum("nhwc->nwch", X).reshape(2, 5, 12) < 50)


@pytest.mark.parametrize("axes", [(0, 1), (1, 1), (4,), (), 1, (-4,)])
def test_bad_axes_are_named(axes):
    with pytest.raises(ValueError, match="axes"):
        MergeAxes(axes).fit(X)


def test_pipeline_can_clone_it_and_return_named_frames():
    pipeline = make_pipeline(MergeAxes((1, 3)), OrthogonalCP(7, n_orthogonal=1))
    pipeline = clone(pipeline).set_output(transform="pandas")
    frame = pipeline.fit_transform(normal(10, 4, 5, 3))
    assert frame.shape == (10, 7)
    assert list(pipeline.get_feature_names_out()) == list(frame.columns)

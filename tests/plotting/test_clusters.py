from itertools import combinations

import dask.array as da
import numpy as np
import pytest
import zarr
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import sparse

from orthocp_sklearn.plotting import plot_clusters


def numbered(count, *shape):
    """Image i is filled with i, but for two pixels that fix the scale."""
    images = np.einsum("n,...->n...", np.arange(count), np.ones(shape))
    images[:, 0, 0], images[:, 0, 1] = 0, count - 1
    return images


def pictures_in(image, width):
    """Cut a row into its narrow images, which have a blank column between them."""
    strip = np.ma.filled(image.get_array(), 1)
    assert np.all(strip[:, width :: width + 1] == 1)
    return [strip[:, x : x + width] for x in range(0, strip.shape[1], width + 1)]


def rows_of(ax, count, width):
    """Map each caption to the numbers of the images on its right."""
    rows = {}
    for image in ax.images:
        left, _, bottom, top = image.get_extent()
        beside = [
            text
            for text in ax.texts
            if top < text.get_position()[1] < bottom and text.get_position()[0] < left
        ]
        caption = max(beside, key=lambda text: text.get_position()[0]).get_text()
        rows[caption] = [round(p[-1].max() * count) for p in pictures_in(image, width)]
    return rows


@pytest.mark.parametrize("shape", [(4, 5), (4, 5, 1), (4, 5, 3)])
@pytest.mark.parametrize(
    "convert", [np.asarray, list, zarr.array, da.from_array, sparse.coo_array]
)
def test_each_cluster_gets_a_row_of_its_own_images_and_its_size(convert, shape):
    ax = plot_clusters(convert(numbered(6, *shape)), [7, -1, 7, 7, 2, 2])
    assert rows_of(ax, 5, shape[1]) == {
        "-1\n1 image": [1],
        "2\n2 images": [4, 5],
        "7\n3 images": [0, 2, 3],
    }


@pytest.mark.parametrize("n_clusters", [2, 17, 18, 100])
def test_sheet_stays_readable(n_clusters):
    count = 30 * n_clusters
    ax = plot_clusters(numbered(count, 3, 4), np.arange(count) // 30)
    rows = rows_of(ax, count - 1, 4)
    assert len(rows) == n_clusters
    for label, numbers in enumerate(rows.values()):
        assert 30 * label <= numbers[0] <= 30 * label + 2
        assert 30 * label + 27 <= numbers[-1] < 30 * label + 30
    ax.figure.canvas.draw()
    captions = [text.get_window_extent() for text in ax.texts]
    pictures = [image.get_window_extent() for image in ax.images]
    assert not any(a.overlaps(b) for a, b in combinations(captions, 2))
    assert not any(caption.count_overlaps(pictures) for caption in captions)
    share = 4 / ax.images[0].get_array().shape[1]  # of a row, that one image takes
    assert min(abs(row.width) * share for row in pictures) > 0.4 * ax.figure.dpi
    assert max(ax.figure.get_size_inches()) < 20


def test_narrow_pictures_keep_their_width_in_clusters_of_any_size():
    ax = plot_clusters(numbered(6, 3, 2), [0, 1, 1, 1, 1, 1])
    lone, five = (
        np.ptp(i.get_extent()[:2]) / i.get_array().shape[1] for i in ax.images
    )
    assert lone == pytest.approx(five)


def test_colours_gaps_and_odd_names_are_drawn_as_they_are():
    images = np.full((2, 3, 3, 3), (200, 100, 50), np.uint8)
    _, given = plt.subplots()
    ax = plot_clusters(images, ["$a_{$", "=1+1"], ax=given)
    assert ax is given
    assert_allclose(ax.images[0].get_array() * 255, images[0])
    assert ax.texts[0].get_text() == "$a_{$\n1 image"
    gappy = plot_clusters([[[np.nan, 2.0]], [[4, 6]]], [0, 1]).images[0].get_array()
    assert gappy.tolist() == [[None, 0]]


@pytest.mark.parametrize(
    ("images", "labels", "cause"),
    [
        (np.ones((3, 16)), [0, 1, 2], "height, width"),
        (np.ones((3, 4, 4, 5)), [0, 1, 2], "height, width"),
        (np.ones((3, 4, 4)), [0, 1], "one for each image"),
        (np.ones((501, 2, 2)), range(501), "at most 500"),
    ],
)
def test_what_cannot_be_drawn_is_explained(images, labels, cause):
    with pytest.raises(ValueError, match=cause):
        plot_clusters(images, labels)

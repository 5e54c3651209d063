"""Labels that are dates or numbers stay such, whichever library's objects hold them."""

import datetime
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from orthocp_sklearn import OrthogonalCP, SmoothAxes, inspection

from ..helpers import normal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DATES = np.array(["2021-01-01", "2021-02-01", "2021-03-01", "2021-04-01"], "M8[us]")
MONTHS = {"start": "2021-01-01", "periods": 4, "freq": "MS"}
KINDS = {
    "zone": (pd.date_range(**MONTHS, tz="UTC").tz_convert("Asia/Tokyo"), DATES),
    "date": ([datetime.date(2021, month, 1) for month in range(1, 5)], DATES),
    "period": (pd.period_range("2021-01", periods=4, freq="M"), DATES),
    "noleap": (xarray.date_range(**MONTHS, calendar="noleap"), DATES),
    "360 days": (xarray.date_range(**MONTHS, calendar="360_day"), DATES),
    "nullable": (pd.Index([0, 3, 4, 30], dtype="Int64"), np.array([0, 3, 4, 30])),
}


def by_time(times):
    values = normal(12, 3, len(times))
    return xarray.DataArray(values, {"time": times}, ["who", "test", "time"])


def model():
    return OrthogonalCP(2, center=True, orthogonal_modes=(1,))


@pytest.mark.parametrize("kind", KINDS)
def test_they_are_places_to_smooth_and_labels_of_the_results(kind):
    times, expected = KINDS[kind]
    X = by_time(times)
    fitted = model().fit(X)
    assert_array_equal(inspection.loadings(fitted, "time").index, expected)
    assert_array_equal(
        inspection.trajectories(fitted, X, "time").time.unique(), expected
    )
    assert_allclose(fitted.transform(X[:, :, ::-1]), fitted.transform(X))
    for options in {}, {"points": 7}, {"points": times[:2]}:
        step = SmoothAxes(("time",), bandwidth=20, **options)
        assert_allclose(step.fit_transform(X), step.fit_transform(by_time(expected)))


def test_the_30th_of_february_lies_between_its_neighbours():
    days = xarray.date_range("2021-02-27", periods=6, calendar="360_day")
    found = inspection.loadings(model().fit(by_time(days)), "time").index
    assert found.is_monotonic_increasing and found.is_unique
    assert list(found.month) == [2, 2, 2, 2, 3, 3]


@pytest.mark.parametrize("kind", ["date", "period", "noleap"])
def test_a_saved_model_that_holds_them_as_text_still_aligns_them(kind):
    """Format 6 made that file, by `model().fit(by_time(times))` for each kind."""
    saved = pickle.loads(
        (Path(__file__).parents[1] / "saved/times_6.pickle").read_bytes()
    )
    fitted, scores = saved[kind]
    assert_allclose(fitted.transform(by_time(KINDS[kind][0])[:, :, ::-1]), scores)

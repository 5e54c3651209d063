"""The warning for a component that one sample holds."""

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_digits, load_wine
from tensorly.datasets import load_covid19_serology

from orthocp_sklearn import OrthogonalCP

from ..helpers import hide, normal

pytestmark = pytest.mark.filterwarnings("error")


def auto(rank):
    return OrthogonalCP(rank, center=True, orthogonal_modes="auto")


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("center", [False, True])
def test_it_names_the_sample_by_its_label(center, missing):
    frame = pd.DataFrame(hide(normal(40, 6), missing), [f"p{n}" for n in range(40)])
    frame.iloc[17, 2] = -999
    with pytest.warns(UserWarning, match=r"\[0\].*\['p17'\].*MaskOutliers"):
        OrthogonalCP(2, center=center).fit(frame)


@pytest.mark.parametrize("rank", [2, 4, 8])
def test_it_suggests_logarithms_for_log_normal_data(rank):
    X = hide(np.exp(4 * normal(40, 30, 8)), 0.2)
    with pytest.warns(UserWarning, match="take logarithms"):
        auto(rank).fit(X)


@pytest.mark.parametrize("rank", [2, 4, 8])
@pytest.mark.parametrize("study", ["farmm", "suez2018"])
def test_abundances_get_it_and_their_logarithms_do_not(study, rank, multiway_dir):
    logarithms = np.load(multiway_dir / f"{study}.npz")["X"].astype(float)
    auto(rank).fit(logarithms)
    with pytest.warns(UserWarning, match="take logarithms"):
        auto(rank).fit(np.exp(logarithms))


@pytest.mark.parametrize(
    ("X", "rank"),
    [
        (load_digits().images[:40], 8),
        (load_covid19_serology().tensor[:20], 11),
        (load_wine().data, 13),
        (normal(12, 300, 5), 11),
        (normal(3, 6, 5), 2),
        (np.ones((20, 4, 3)), 2),
    ],
)
def test_clean_data_gets_none_even_at_a_high_rank(X, rank):
    auto(rank).fit(X)


def test_a_heavy_weight_is_no_outlier():
    OrthogonalCP(2, n_orthogonal=1).fit(
        normal(20, 6, 5), sample_weight=np.r_[1000, np.ones(19)]
    )


@pytest.mark.parametrize("missing", [0, 0.2])
def test_a_large_value_is_judged_against_the_weight_of_the_others(missing):
    X, weights = hide(normal(40, 6), missing), np.r_[1, [100] * 39]
    X[0, 2] = 30
    OrthogonalCP(5, center=True).fit(X, sample_weight=weights)
    with pytest.warns(UserWarning, match="One sample holds"):
        OrthogonalCP(5, center=True).fit(X)

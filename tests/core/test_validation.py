import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import sparse as pydata
from scipy import sparse

from orthocp_sklearn import OrthogonalCP, orthogonal_cp
from orthocp_sklearn._core import limits

from ..helpers import normal, peak_bytes

X = normal(20, 6, 3)
FACTORS = [normal(n, 2) for n in X.shape]


@pytest.mark.parametrize(
    ("name", "values"),
    list(
        {
            "n_components": [0, 2.5, 2.0, True, None, "3"],
            "n_orthogonal": [0, 4, True, 1.0],
            "orthogonal_modes": [
                (),
                1,
                (1, 1),
                (1, -2),
                (3,),
                (-4,),
                (0,),
                (1.0,),
                (True,),
            ],
            "sample_shape": [18, (5, 4), (-1, 3), (), (3, 6)],
            "center": ["yes", None, 1],
            "init": [
                "ab",
                "pca",
                None,
                FACTORS,
                (np.ones(2), FACTORS[1:]),
                (np.ones(3), FACTORS),
                (np.ones(2), [U * np.nan for U in FACTORS]),
                (np.ones(2), [U * 1j for U in FACTORS]),
            ],
            "n_init": [0, True],
            "solver": ["lbfgs", None, []],
            "epsilon": [-1, np.nan, np.inf, None],
            "tol": [-1, np.nan, True, "1"],
            "max_iter": [-1, 1.5],
            "random_state": [-1, "seed", 0.5],
            "verbose": [-1, "yes"],
        }.items()
    ),
)
def test_bad_parameter_is_named(name, values):
    for value in values:
        with pytest.raises(ValueError, match=name):
            OrthogonalCP(**{name: value}).fit(X)


def test_numpy_integers_are_accepted():
    model = OrthogonalCP(np.int64(3), orthogonal_modes=np.array([-1, 1])).fit(X)
    assert model.orthogonal_modes_ == (1, 2)


def test_both_ways_to_name_the_modes_is_an_error():
    with pytest.raises(ValueError, match="not both"):
        OrthogonalCP(n_orthogonal=1, orthogonal_modes=(1,)).fit(X)


def test_short_axis_error_gives_axis_length_rank_and_way_out():
    with pytest.raises(ValueError, match=r"rank 4.*axis 2 has length 3.*Lower n_comp"):
        OrthogonalCP(4, n_orthogonal=2).fit(X)
    with pytest.raises(ValueError, match=r"rank 7.*axis 1 has length 6.*TileAxes"):
        OrthogonalCP(7).fit(X)
    with pytest.raises(ValueError, match="Lower rank to 20"):
        orthogonal_cp(X, 21)


def _one(value):
    spoiled = X.astype(type(value) if isinstance(value, float) else object)
    spoiled[-1, -1, -1] = value
    return spoiled


BAD_DATA = [
    (np.zeros((5, 3, 0)), "axis 2 of X is empty"),
    (np.zeros((0, 4, 4)), "axis 0 of X is empty"),
    (np.zeros(5), "1-D"),
    (3.0, "0-D"),
    ([np.zeros((2, 2)), np.zeros((3, 2))], "ragged"),
    ([[1, 2], [3]], "ragged"),
    (np.array([np.zeros(2), np.zeros(3)], dtype=object), "ragged"),
    (X.astype(str), "strings"),
    (_one("1.5"), "strings"),
    (pd.DataFrame({"a": ["x", "y"], "b": [1, 2]}), "string"),
    (pd.DataFrame({"a": [pd.Series([1.0, 2]), pd.Series([3.0, 4])]}), "series.*nested"),
    ([sparse.eye_array(2), sparse.eye_array(3)], "ragged"),
    (pydata.full((3, 3), np.nan), "todense"),
    (np.zeros((3, 3), "datetime64[s]"), "numeric"),
    (X + 0j, "Complex"),
    (sparse.coo_array(X + 1j), "Complex"),
    (_one(np.complex128(1j)), "complex"),
    (_one(np.inf), "infinity"),
    (_one(-np.inf).astype(np.float32), "infinity"),
    (np.where(_one(np.inf) < -1, np.nan, _one(np.inf)), "infinity"),
    (sparse.coo_array(_one(np.inf)), "infinity"),
]


@pytest.mark.filterwarnings("ignore:X has feature names")
@pytest.mark.parametrize("method", ["fit", "transform", "score"])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(("data", "cause"), BAD_DATA)
def test_bad_data_error_names_the_cause(data, cause, center, method):
    with pytest.raises(ValueError, match=cause):
        getattr(OrthogonalCP(center=center).fit(X), method)(data)


def test_transform_checks_the_whole_sample_shape():
    model = OrthogonalCP(2).fit(normal(30, 6, 5))
    assert model.transform(normal(1, 6, 5)).shape == (1, 2)
    with pytest.raises(ValueError, match="missing the sample axis"):
        model.transform(normal(6, 5))
    with pytest.raises(ValueError, match=r"\(5, 6\).*\(6, 5\)"):
        model.transform(normal(3, 5, 6))
    with pytest.raises(ValueError, match=r"\(6, 4\).*\(6, 5\)"):
        model.transform(normal(3, 6, 4))
    with pytest.raises(ValueError, match=r"\(n_samples, 2\); got \(3, 4\)"):
        model.inverse_transform(normal(3, 4))
    with pytest.raises(ValueError, match="NaN"):
        model.inverse_transform([[np.nan, 1]])


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (np.broadcast_to(np.uint8(1), (10**6, 10**5, 10**5)), {"n_components": 10**5}),
        (np.broadcast_to(1.0, (10**12, 4, 4)), {}),
        (sparse.coo_array(([1.0], ([0], [0])), (10, 10**13)), {}),
        (
            sparse.coo_array(([1.0], ([0], [0], [0], [0])), (9, *[10**5] * 3)),
            {"center": True},
        ),
    ],
)
def test_impossible_fit_is_refused_before_allocating(data, options):
    def attempt():
        with pytest.raises(MemoryError, match=r"needs about .* GiB.*Lower the rank"):
            OrthogonalCP(**options).fit(data)

    assert peak_bytes(attempt) < 2**20


def test_impossible_dense_output_is_refused():
    vast = sparse.coo_array(([1.0, 2.0], ([0, 1],) * 4), (2, *[10**5] * 3))
    model = OrthogonalCP(1).fit(vast)
    assert model.weights_ == pytest.approx([2])
    with pytest.raises(MemoryError, match="Use factors_"):
        _ = model.components_
    with pytest.raises(MemoryError, match="in batches"):
        model.inverse_transform([[1.0]])


def test_weights_that_overflow_are_refused():
    with pytest.raises(ValueError, match="overflow float32"):
        OrthogonalCP().fit(np.full((9, 9, 9), 1e38, np.float32))


@pytest.mark.parametrize("share", [0.95, np.float32(0.5), "mle"])
def test_a_share_of_the_variance_is_refused_with_the_way_to_choose(share):
    with pytest.raises(ValueError, match="GridSearchCV"):
        OrthogonalCP(share).fit(X)


@pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v is enforced on Linux")
def test_request_beyond_ulimit_gets_our_own_refusal():
    code = """
import resource, numpy, orthocp_sklearn
model = orthocp_sklearn.OrthogonalCP(1).fit(numpy.ones((2, 100, 100)))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, -1))
model.inverse_transform(numpy.ones((5000, 1)))
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "TooLargeError: Reconstructing 5000 samples" in run.stderr


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/a/b", "a/memory.max"),
        ("4:memory:/a/b", "memory/a/b/memory.limit_in_bytes"),
    ],
)
def test_limit_of_a_nested_control_group_counts(line, file, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(f"7:cpu:/other\n{line}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1000\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(limits, "_machine_memory", limits._machine_memory.__wrapped__)
    with pytest.raises(limits.TooLargeError):
        OrthogonalCP().fit(X)

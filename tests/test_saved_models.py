"""Models saved by a release must open in every later one.

Each file in `saved/` was written once, by the release that introduced its format.
Never regenerate one: a new format gets a new file, and a migration for the old.
"""

import pickle
from pathlib import Path

import joblib
import pytest
from numpy.testing import assert_allclose

from orthocp_sklearn import OrthogonalCP

from .helpers import normal

FILES = sorted((Path(__file__).parent / "saved").glob("*.pickle"))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_saved_model_gives_the_results_that_it_gave_then(file):
    saved = pickle.loads(file.read_bytes())
    model, X = saved["model"], saved["merge"].transform(saved["X"])
    assert_allclose(model.transform(X), saved["Z"])
    assert_allclose(model.score_samples(X), saved["scores"])
    assert_allclose(model.inverse_transform(saved["Z"]), saved["back"])
    assert_allclose(model.components_, saved["components"])
    assert saved["result"].factors[0].shape == (10, 2)
    assert set(vars(OrthogonalCP().fit(X))) <= set(vars(model))


def test_current_format_has_a_saved_file_and_survives_joblib(tmp_path):
    X = normal(10, 4, 3)
    model = OrthogonalCP(center=True).fit(X)
    assert f"format_{model._format_version}" in [file.stem for file in FILES]
    joblib.dump(model, tmp_path / "model")
    assert joblib.load(tmp_path / "model", mmap_mode="r").score(X) == model.score(X)

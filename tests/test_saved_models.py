"""Models saved by a release must open in every later one.

Each file in `saved/` was written once, by the release that introduced its format.
Never regenerate one: a new format gets a new file, and a migration for the old.
"""

import dataclasses
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from orthocp_sklearn import (
    GraphClustering,
    MaskOutliers,
    MergeAxes,
    OrthogonalCP,
    ScaleAxis,
    TileAxes,
    datasets,
)
from orthocp_sklearn._cli.inputs import saved_model
from orthocp_sklearn._model.model import Model
from orthocp_sklearn._saved import FORMAT_VERSION
from orthocp_sklearn.inspection import distances

from .helpers import normal

FILES = sorted((Path(__file__).parent / "saved").glob("format_*.pickle"))
# kinds_5.pickle holds an index that pandas 3 made, which an earlier pandas cannot open.
OLD_PANDAS = int(pd.__version__.split(".")[0]) < 3
needs_pandas_3 = pytest.mark.skipif(OLD_PANDAS, reason="the file is from pandas 3")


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


def load(version):
    return pickle.loads(FILES[0].with_stem(f"format_{version}").read_bytes())


def test_format_1_gains_what_later_formats_added():
    saved = load(1)
    model, merge, X = saved["model"], saved["merge"], saved["X"]
    assert model._format_version == FORMAT_VERSION
    assert (model.n_components_, model.n_samples_seen_) == (3, 10)
    merged = merge.transform(X)
    with pytest.raises(NotFittedError, match="fit on one sample"):
        merge.inverse_transform(merged)
    assert_allclose(merge.fit(X[:1]).inverse_transform(merged), X)
    assert model.partial_fit(merged).n_samples_seen_ == 20


@pytest.mark.parametrize("version", [2, 3, 4, 5, 6])
def test_a_saved_stream_goes_on_and_keeps_its_labels(version):
    saved = load(version)
    merged, stream = saved["merge"].transform(saved["X"]), saved["stream"]
    assert_allclose(saved["merge"].inverse_transform(merged), saved["X"])
    swapped = xarray.DataArray(saved["X"], dims=list("nhwc")).T
    assert_allclose(stream.transform(swapped), saved["stream Z"])
    assert_allclose(
        stream.partial_fit(swapped).weights_, saved["next weights"], rtol=1e-3
    )


@pytest.mark.parametrize("version", [2, 3])
def test_every_kind_of_saved_fit_scores_fills_and_goes_on(version):
    """Centred or not; fitted or streamed; and plain, gappy or weighted."""
    saved = pickle.loads(FILES[0].with_stem(f"kinds_{version}").read_bytes())
    X, gappy = saved["X"], saved["gappy"]
    for model, then in saved["fits"]:
        assert_allclose(model.transform(X), then["Z"], atol=1e-10)
        assert_allclose(model.score_samples(gappy), then["scores"])
        assert_allclose(model.mean_, then["mean"])
        by_means = np.where(np.isnan(gappy), X.mean(axis=0), gappy)
        errors = [
            np.linalg.norm(model.transform(A) - then["Z"]) for A in (gappy, by_means)
        ]
        assert errors[0] < errors[1]
        assert_allclose(model.partial_fit(X).weights_, then["next weights"], rtol=0.01)


def test_models_saved_by_version_0_3_0_give_what_they_gave():
    saved = pickle.loads(FILES[0].with_stem("release_3").read_bytes())
    X, gappy = saved["X"], saved["gappy"]
    for name, model in saved["models"].items():
        then = saved["then"][name]
        assert_allclose(model.transform(gappy), then["Z"])
        assert_allclose(model.inverse_transform(model.transform(X)), then["back"])
        assert_allclose(model.score(gappy), then["score"])
        if "next weights" in then:
            assert_allclose(model.partial_fit(gappy).weights_, then["next weights"])


def test_saved_pipelines_of_a_study_and_of_the_command_give_what_they_gave():
    saved = pickle.loads(FILES[0].with_stem("pipelines_3").read_bytes())
    study = xarray.DataArray(saved["X"], {"day": [0, 3, 7]}, ("who", "test", "day"))
    assert_allclose(saved["study"].transform(study[:, :, ::-1]), saved["Z"])
    model = saved_model(FILES[0].with_name("command_3.joblib"))
    assert_allclose(model.transform(saved["images"]), saved["distances"])


def test_a_scale_axis_of_format_3_can_be_cloned_and_fitted_again():
    saved = pickle.loads(FILES[0].with_stem("pipelines_3").read_bytes())
    study = xarray.DataArray(saved["X"], {"day": [0, 3, 7]}, ("who", "test", "day"))
    step = saved["study"][0]
    assert_allclose(clone(step).fit(study).scale_, step.scale_)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_older_model_gains_the_mahalanobis_distance(version):
    saved = load(version)
    model, X, Z = saved["model"], saved["merge"].transform(saved["X"]), saved["Z"]
    rooted = model.factors_[0] * model.weights_  # Z, times the roots of sample weights
    copies = np.round(np.sum(rooted**2, axis=1) / np.sum(Z**2, axis=1), 1)
    Z = Z - np.average(Z, 0, copies)
    inverse = np.linalg.inv(np.cov(Z.T, aweights=copies, ddof=0))
    expected = np.sqrt(np.sum(Z @ inverse * Z, axis=1))
    # Those releases stored a sample factor that is half a sweep behind Z.
    assert_allclose(distances(model, X).score, expected, rtol=1e-3)


def test_the_graph_and_distances_of_format_4_give_what_they_gave():
    saved = load(4)
    X, pipeline = saved["merge"].transform(saved["X"]), saved["pipeline"]
    assert_allclose(distances(saved["model"], X), saved["distances"])
    assert_allclose(pipeline.predict(saved["new"]), saved["new labels"])
    assert_allclose(pipeline.transform(saved["new"]), saved["new distances"])
    model = saved_model(FILES[0].with_name("command_4.joblib"))
    found = model.transform(saved["images"])
    assert_allclose(found, saved["command distances"], atol=1e-6)


def test_format_4_gains_the_perplexity_and_the_tiles_that_it_had():
    model = saved_model(FILES[0].with_name("command_4.joblib"))
    assert model[0].tile_shape_ == tuple(model[0].tile_shape)
    assert model[-1].perplexity_ == model[-1].perplexity == 4
    assert load(4)["result"].orthogonal_modes is None


@needs_pandas_3
def test_what_version_0_5_0_saved_gives_what_it_gave():
    saved = pickle.loads(FILES[0].with_stem("kinds_5").read_bytes())
    for model, then in saved["fits"]:
        assert_allclose(model.transform(saved["gappy"]), then["gappy Z"])
        assert_allclose(model.transform(saved["X"]), then["Z"])
        assert_allclose(model.score_samples(saved["gappy"]), then["scores"])
        assert_allclose(model.partial_fit(saved["X"]).weights_, then["next weights"])
    study = xarray.DataArray(
        saved["gappy"], {"day": [0, 3, 7, 9]}, ("who", "test", "day")
    )
    assert_allclose(saved["study"].transform(study), saved["study Z"])
    assert list(saved["indexed"].index) == list("abc")
    model = saved_model(FILES[0].with_name("command_5.joblib"))
    found = model.transform(saved["command images"])
    assert_allclose(found, saved["command distances"], atol=1e-6)


@needs_pandas_3
def test_tiles_that_were_saved_with_zeros_keep_them_until_they_are_refitted():
    saved = pickle.loads(FILES[0].with_stem("kinds_5").read_bytes())
    step, images = pickle.loads(pickle.dumps(saved["tiles"])), saved["images"]
    assert_allclose(step.transform(images), saved["tiled"])
    assert step.fit_transform(images).all()


@pytest.mark.parametrize("version", [5, 6])
def test_the_saved_recipe_gives_what_it_gave(version):
    saved = load(version)
    assert_allclose(saved["pipeline"].predict(saved["new"]), saved["new labels"])
    assert_allclose(saved["pipeline"].transform(saved["new"]), saved["new distances"])


def test_saved_tiles_keep_their_order_and_the_shape_to_go_back_to():
    saved = pickle.loads(FILES[0].with_stem("tiles_2").read_bytes())
    assert_allclose(saved["tiles"].transform(saved["X"]), saved["tiled"])
    assert_allclose(saved["tiles"].inverse_transform(saved["tiled"]), saved["X"])


@pytest.mark.parametrize(
    "step",
    [
        OrthogonalCP(),
        MergeAxes((1,)),
        TileAxes((2,)),
        ScaleAxis(),
        GraphClustering(),
        MaskOutliers(),
    ],
)
def test_a_later_format_is_refused_and_an_unfitted_step_has_none(step):
    assert vars(pickle.loads(pickle.dumps(step))) == step.get_params()
    step.fit(normal(5, 4))._format_version += 1
    with pytest.raises(
        ValueError, match=f"format {FORMAT_VERSION + 1}, by a later release.*Upgrade"
    ):
        pickle.loads(pickle.dumps(step))


def test_a_steps_output_that_an_earlier_release_pickled_still_opens():
    """A user's own step may have kept it. Its class was then in another module."""
    name = b"corthocp_sklearn._data.labels\nIndexedArray\n."
    assert issubclass(pickle.loads(name), np.ndarray)


@pytest.mark.parametrize(
    ("module", "name"),
    [("_coil", "load_coil100"), ("_images", "load_images"), ("_table", "from_table")],
)
def test_a_loader_that_was_saved_in_a_function_transformer_still_opens(module, name):
    """Up to version 0.6, this is what `pickle` wrote for the function."""
    saved = f"corthocp_sklearn.datasets.{module}\n{name}\n.".encode()
    assert pickle.loads(saved) is getattr(datasets, name)


def test_every_saved_file_opens_in_a_process_that_has_imported_nothing():
    files = [*FILES[0].parent.glob("*.pickle"), *FILES[0].parent.glob("*.joblib")]
    files = [file for file in files if not (OLD_PANDAS and file.stem == "kinds_5")]
    code = (
        "import pickle, sys, joblib\n"
        "pickle.loads(b'corthocp_sklearn._tile_axes\\nTileAxes\\n.')\n"
        "print(len([joblib.load(file) for file in sys.argv[1:]]))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, *files], text=True)
    assert int(printed) == len(files)


def test_the_saved_state_has_every_field_of_the_model():
    model = OrthogonalCP().fit(normal(10, 4, 3))
    assert len(model._model) == len(dataclasses.fields(Model)) - 1  # but the factors
    assert model._model.keys() == load(FORMAT_VERSION)["model"]._model.keys()


def test_saved_pipelines_of_colours_and_of_smoothing_give_what_they_gave():
    saved = load(6)
    assert_allclose(
        saved["colors"].transform(saved["rgb"]), saved["colors Z"], atol=1e-5
    )
    days = {"day": [0, 1, 3, 7, 8, 12, 20]}
    visits = xarray.DataArray(saved["visits"], days, ("who", "test", "day"))
    assert_allclose(saved["smooth"].transform(visits[:, :, ::-1]), saved["smooth Z"])


def test_format_7_keeps_its_masks_and_its_bins():
    saved = load(7)
    masked = saved["mask"].transform(saved["wild"])
    assert np.isnan(saved["masked"]).any()
    assert_allclose(masked, saved["masked"])
    assert_allclose(saved["colors"].transform(saved["rgb"]), saved["histograms"])


def test_the_commands_model_of_colours_labels_as_it_did_with_the_old_bins():
    model = saved_model(FILES[0].with_name("command_6.joblib"))
    saved = pickle.loads(FILES[0].with_stem("command_images_6").read_bytes())
    assert_allclose(model[:2].transform(saved["images"]), saved["Z"], atol=1e-5)
    assert list(model.predict(saved["images"])) == list(saved["labels"])

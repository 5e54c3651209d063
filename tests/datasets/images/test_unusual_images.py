"""Files whose bands, frames or values one decoder or another would misread."""

import gzip
import io
import zipfile

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from orthocp_sklearn.datasets import load_images
from orthocp_sklearn.datasets._images import stacking

GREY = np.add.outer(6 * np.arange(24), 3 * np.arange(32))


@pytest.mark.parametrize("planar", ["contig", "separate"])
@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize(
    ("photometric", "extra"),
    [("minisblack", [0]), ("minisblack", [0, 0]), ("rgb", [0]), ("rgb", [2, 0])],
)
def test_further_bands_get_one_refusal(photometric, extra, dtype, planar, tmp_path):
    n_bands = len(extra) + (3 if photometric == "rgb" else 1)
    bands = np.stack([GREY] * n_bands, 2 * (planar == "contig")).astype(dtype)
    options = {
        "photometric": photometric,
        "planarconfig": planar,
        "extrasamples": extra,
    }
    tifffile.imwrite(tmp_path / "a.tif", bands, **options)
    with pytest.raises(ValueError, match=f"a.tif: it has {n_bands} bands"):
        load_images(tmp_path, scale="data")


@pytest.mark.parametrize("imagej", [False, True])
@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_a_stack_behind_one_page_gets_the_warning_for_frames(dtype, imagej, tmp_path):
    stack = np.stack([GREY, 0 * GREY] * 3).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=imagej, truncate=True)
    with pytest.warns(UserWarning, match="Only the first frame"):
        assert_array_equal(load_images(tmp_path, scale=(0, 255)).images[0], GREY)


@pytest.mark.parametrize("extension", [False, True])
@pytest.mark.parametrize(
    ("dtype", "low"),
    [
        ("u1", 0),
        ("i1", -120),
        ("i2", -99),
        ("u2", 32700),
        ("i4", -9),
        ("f4", 0.5),
        ("f8", -3),
    ],
)
def test_fits_files_give_astropys_values(dtype, low, extension, tmp_path):
    fits = pytest.importorskip("astropy.io.fits")
    values, path = (GREY + low).astype(dtype), tmp_path / "a.fits"
    units = (
        [fits.PrimaryHDU(), fits.ImageHDU(values)]
        if extension
        else [fits.PrimaryHDU(values)]
    )
    fits.HDUList(units).writeto(path)
    found = load_images(tmp_path, scale=(low, low + 255), dtype=float).images[0]
    assert_allclose(found + low, fits.getdata(path)[::-1])


def dim(folder, change):
    for number in range(4):
        counts = (140 + GREY + number).astype("u2")
        tifffile.imwrite(
            folder / f"{number}.tif", change(counts) if number == 2 else counts
        )
    return folder


@pytest.mark.parametrize("size", [None, (8, 8), (64, 64)])
def test_a_hot_pixel_does_not_set_the_scale_and_its_file_is_named(size, tmp_path):
    folder = dim(tmp_path, lambda counts: np.where(GREY == 0, 65535, counts))
    with pytest.warns(UserWarning, match="2.tif, have values outside"):
        assert_allclose(
            load_images(folder, scale="data", size=size).scale, (140, 374), 0.2
        )


def test_a_small_bright_spot_is_not_clipped_but_a_file_that_sets_the_scale_is_named(
    tmp_path,
):
    folder = dim(tmp_path, lambda counts: np.where(GREY <= 3, 65535, counts))
    with pytest.warns(UserWarning, match="2.tif has values far beyond"):
        assert load_images(folder, scale="data").scale == (140, 65535)


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_threads_do_not_spoil_each_others_reads_of_an_archive(
    method, tmp_path, monkeypatch
):
    """Python 3.12.1 seeks past a member's extra field from wherever the file stands."""
    images = np.random.default_rng(0).integers(0, 256, (2000, 8, 8), "u1")
    with zipfile.ZipFile(tmp_path / "in.zip", "w") as archive:
        for number, image in enumerate(images):
            Image.fromarray(image).save(content := io.BytesIO(), "PNG")
            member = zipfile.ZipInfo(f"{number}.png")
            member.extra = b"UT\x05\x00\x03\x00\x00\x00\x00"  # as `zip -r` writes
            archive.writestr(member, content.getvalue(), method)
    monkeypatch.setattr(stacking, "cpu_count", lambda: 4)
    monkeypatch.setattr(stacking, "_BATCH_PIXELS", 64 * 20)
    assert_array_equal(load_images(tmp_path / "in.zip").images, images)


def unreadable_fits(kind, path):
    fits, values = pytest.importorskip("astropy.io.fits"), GREY.astype("u2")
    table = fits.BinTableHDU.from_columns([fits.Column("a", "E", array=[1.0])])
    units = {
        "compressed": [fits.PrimaryHDU(), fits.CompImageHDU(values)],
        "table": [fits.PrimaryHDU(), table, fits.ImageHDU(values)],
        "64-bit": [fits.PrimaryHDU(values.astype("i8"))],
    }.get(kind, [fits.PrimaryHDU(values)])
    fits.HDUList(units).writeto(stream := io.BytesIO())
    content = stream.getvalue()
    lengths = {"short header": 500, "short values": 2900}
    path.write_bytes(
        gzip.compress(content) if kind == "gzipped" else content[: lengths.get(kind)]
    )


@pytest.mark.parametrize("name", ["sky.fits", "sky.dat"])
@pytest.mark.parametrize(
    "kind",
    ["compressed", "table", "64-bit", "gzipped", "short header", "short values"],
)
def test_a_fits_file_that_cannot_be_read_is_named(kind, name, tmp_path):
    tifffile.imwrite(tmp_path / "good.tif", GREY.astype("u1"))
    unreadable_fits(kind, tmp_path / name)
    with pytest.raises(ValueError, match=f"(?s){name}.*{kind.split()[0]}"):
        load_images(tmp_path)


def test_signed_fits_needs_a_scale_even_with_no_negative_values(tmp_path):
    fits = pytest.importorskip("astropy.io.fits")
    fits.writeto(tmp_path / "a.fits", GREY.astype("i2") * 128)
    with pytest.raises(ValueError, match='scale="data"'):
        load_images(tmp_path)
    fits.writeto(tmp_path / "a.fits", GREY.astype("u2") * 257, overwrite=True)
    assert_allclose(load_images(tmp_path).images[0], GREY[::-1])


@pytest.mark.parametrize("second", ["ImageHDU", "CompImageHDU", None])
def test_further_images_in_a_fits_file_get_a_warning(second, tmp_path, recwarn):
    fits, values = pytest.importorskip("astropy.io.fits"), GREY.astype("u1")
    table = fits.BinTableHDU.from_columns([fits.Column("a", "E", array=np.ones(999))])
    later = [getattr(fits, second)(values)] if second else []
    fits.HDUList([fits.PrimaryHDU(values), table, *later]).writeto(tmp_path / "a.fits")
    assert_allclose(load_images(tmp_path).images[0], GREY[::-1])
    assert any("Only the first" in str(w.message) for w in recwarn) == bool(second)

import io
import os
import shutil
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from orthocp_sklearn.datasets import _images, _pictures, load_images

from ..helpers import peak_bytes

# Smooth, and unlike itself when turned or mirrored.
GREY = np.add.outer(6 * np.arange(24), 3 * np.arange(32)).astype(np.uint8)
PICTURE = Image.fromarray(GREY)
DEEP = Image.fromarray(GREY.astype(np.uint16) * 257)
HEIC = b"\0\0\0\x18ftypheic\0\0\0\0mif1heic" + bytes(100)


def encoded(image, format="PNG", **options):
    image.save(content := io.BytesIO(), format, **options)
    return content.getvalue()


def turned(orientation, transposition, format):
    exif = Image.Exif()
    exif[0x0112] = orientation
    return encoded(PICTURE.transpose(transposition), format, exif=exif, lossless=True)


PNG = encoded(PICTURE)


@pytest.fixture(params=["folder", "archive"])
def holding(request, tmp_path):
    """Return a function that stores files, by name, and returns their path."""

    def store(files):
        for name, content in files.items():
            (path := tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        if request.param == "folder":
            return tmp_path / "in"
        return shutil.make_archive(tmp_path / "in", "zip", tmp_path / "in")

    return store


SAME_PICTURE = {
    **{f: encoded(PICTURE, f) for f in ("PNG", "GIF", "BMP", "TIFF", "PPM")},
    "JPEG": encoded(PICTURE, "JPEG", quality=95),
    "WebP": encoded(PICTURE, "WEBP", lossless=True),
    "RGB": encoded(PICTURE.convert("RGB")),
    "opaque": encoded(PICTURE.convert("RGBA")),
    "palette": encoded(PICTURE.convert("RGB").quantize()),
    "CMYK JPEG": encoded(PICTURE.convert("CMYK"), "JPEG", quality=95),
    "CMYK TIFF": encoded(PICTURE.convert("CMYK"), "TIFF"),
    **{f"16-bit {f}": encoded(DEEP, f) for f in ("PNG", "TIFF", "PPM")},
    "big-endian": encoded(
        Image.frombytes("I;16B", (32, 24), np.array(DEEP).astype(">u2").tobytes()),
        "TIFF",
    ),
    "10-bit PGM": b"P5 32 24 1020\n" + (GREY.astype(int) * 4).astype(">u2").tobytes(),
    "float": encoded(Image.fromarray(GREY / np.float32(255)), "TIFF"),
    **{
        f"{format} turned {orientation}": turned(orientation, transposition, format)
        for format in ("JPEG", "PNG", "TIFF", "WEBP")
        for orientation, transposition in [
            (2, Image.Transpose.FLIP_LEFT_RIGHT),
            (6, Image.Transpose.ROTATE_90),
            (8, Image.Transpose.ROTATE_270),
        ]
    },
}


@pytest.mark.parametrize("color", [False, True])
@pytest.mark.parametrize("size", [None, (12, 8)])
def test_every_format_gives_the_same_upright_picture(holding, size, color):
    loaded = load_images(holding(SAME_PICTURE), size=size, color=color)
    assert sorted(loaded.filenames) == sorted(SAME_PICTURE)
    assert loaded.images.dtype == np.uint8
    expected = GREY.reshape(12, 2, 8, 4).mean(axis=(1, 3)) if size else GREY
    expected = np.dstack([expected] * 3) if color else expected
    for name, image in zip(loaded.filenames, loaded.images, strict=True):
        lossy = "JPEG" in name
        assert_allclose(
            image.astype(float), expected, atol=4 * lossy + bool(size), err_msg=name
        )


def test_one_bit_is_black_and_white_and_floats_keep_sixteen_bits(holding):
    fine = np.array([[0, 100], [40000, 65535]], np.uint16)
    files = {
        "a": encoded(Image.fromarray(fine > 200)),
        "b": encoded(Image.fromarray(fine)),
    }
    images = load_images(holding(files), dtype=float).images
    assert_allclose(images, [[[0, 0], [255, 255]], fine / 257], rtol=1e-6)


@pytest.mark.parametrize("color", [False, True])
def test_transparent_pixels_are_white_whatever_lies_under_them(holding, color):
    def two(mode, clear, solid):
        image = Image.new(mode, (2, 1), solid)
        image.putpixel((0, 0), clear)
        return image

    files = {
        "red": encoded(two("RGBA", (255, 0, 0, 0), (0, 0, 0, 255))),
        "grey": encoded(two("LA", (9, 0), (0, 255))),
        "keyed": encoded(two("RGB", (1, 2, 3), 0), transparency=(1, 2, 3)),
        "palette": encoded(two("L", 1, 0), "GIF", transparency=1),
        "16-bit": encoded(two("I;16", 7, 0), transparency=7),
    }
    images = load_images(holding(files), color=color).images
    assert (images[:, 0, 0] == 255).all()
    assert (images[:, 0, 1] == 0).all()


def test_content_decides_and_the_order_is_natural(holding):
    names = ["=1+1.png", "a 2.PNG", "a 10.txt", "B", 'c,"$x$".jpeg', "é.odd", "f.JPG"]
    others = {
        ".DS_Store": b"\0\0\0\1Bud1",
        "._a 2.PNG": b"\0\5\26\7",
        "Thumbs.db": b"\xd0\xcf\x11\xe0",
        "__MACOSX/f.JPG": b"\0\5\26\7",
        ".cache/copy.png": PNG,
        "README": b"BMW photographs, from the left and from the right.\n",
        "notes.md": b"P1 is the first of them.\n",
        "labels.csv": b"file,cluster\n",
        "clip.mov": b"\0\0\0\x14ftypqt  " + bytes(50),
        "table.h5": b"\x89HDF\r\n\x1a\n" + bytes(50),
        "empty": b"",
    }
    loaded = load_images(holding(dict.fromkeys(names, PNG) | others))
    assert list(loaded.filenames) == names
    assert (list(loaded.target), list(loaded.target_names)) == ([-1] * 7, [])


def test_links_are_followed_unless_they_loop(tmp_path):
    for name in "in/a/1.png", "elsewhere/2.png":
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_bytes(PNG)
    links = {"b": "../elsewhere", "a/up": "..", "out": "..", "self.png": "self.png"}
    for name, target in (links | {"gone": "nowhere"}).items():
        (tmp_path / "in" / name).symlink_to(target)
    os.mkfifo(tmp_path / "in" / "pipe.png")
    assert list(load_images(tmp_path / "in").filenames) == ["a/1.png", "b/2.png"]
    (tmp_path / "in" / "gone.png").symlink_to("nowhere")
    with pytest.raises(ValueError, match="gone.png"):
        load_images(tmp_path / "in")


def test_first_level_of_subfolders_gives_the_classes(holding):
    names = ["10/x.png", "2/deep/y.png", "2/z.png", "loose.png"]
    loaded = load_images(holding(dict.fromkeys(names, PNG) | {"docs/README": b"Hi"}))
    assert list(loaded.filenames) == [*names[1:3], names[0], names[3]]
    assert (list(loaded.target), list(loaded.target_names)) == (
        [0, 0, 1, -1],
        ["2", "10"],
    )


def test_archives_from_other_systems_keep_their_names_and_classes(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "photos.zip", "w") as archive:
        archive.writestr("photos\\cafXX\\1.png", PNG)
        archive.writestr("photos/dogs/1.png", PNG)
    # UTF-8 without the flag that says so.
    path.write_bytes(path.read_bytes().replace(b"cafXX", "café".encode()))
    assert list(load_images(path).target_names) == ["café", "dogs"]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("cut.png", PNG[:-40]),
        ("cut", PNG[:12]),
        ("cut.jpg", SAME_PICTURE["JPEG"][:-30]),
        ("cut bitmap", SAME_PICTURE["BMP"][:20]),
        ("empty.JPG", b""),
        ("IMG_1.HEIC", HEIC),
        ("IMG_1", HEIC),
        ("drawing.svg", b"<svg/>"),
        ("raw.NEF", SAME_PICTURE["TIFF"]),
        ("counts.tif", encoded(Image.new("I", (32, 24), 7), "TIFF")),
        ("heights.tif", encoded(Image.new("F", (32, 24), 7), "TIFF")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_picture_that_cannot_be_read_is_named(holding, name, content):
    with pytest.raises(ValueError, match=f"Cannot read .*/{name}: "):
        load_images(holding({"a.png": PNG, name: content}))


def test_frames_that_are_left_out_get_a_warning(holding):
    film = encoded(PICTURE, "GIF", save_all=True, append_images=[PICTURE.rotate(180)])
    with pytest.warns(UserWarning, match="first frame.*film.gif"):
        assert_array_equal(load_images(holding({"film.gif": film})).images, [GREY])


def test_mixed_sizes_need_a_size(holding):
    path = holding({"a.png": PNG, "b.png": encoded(PICTURE.resize((5, 5)))})
    with pytest.raises(ValueError, match=r"b\.png .*a\.png .*size="):
        load_images(path)
    assert load_images(path, size=(3, 7)).images.shape == (2, 3, 7)
    with pytest.raises(MemoryError, match="smaller size="):
        load_images(path, size=(10**7, 10**7))


def test_nothing_to_load_is_explained(holding, tmp_path):
    with pytest.raises(ValueError, match="no images"):
        load_images(holding({"README": b"Soon."}))
    with pytest.raises(FileNotFoundError, match="nowhere"):
        load_images(tmp_path / "nowhere")
    with pytest.raises(ValueError, match="neither a folder nor"):
        load_images(tmp_path / "in" / "README")


@pytest.mark.parametrize(
    "options",
    [{"size": 8}, {"size": (8, 0)}, {"size": (8, 8, 3)}, {"color": 1}, {"dtype": bool}],
)
def test_bad_arguments_are_named(tmp_path, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        load_images(tmp_path, **options)


@pytest.mark.parametrize("side", [11_000, 60_000])
def test_vast_picture_is_refused_from_its_header(holding, side):
    with pytest.raises(ValueError, match="vast: .*pixels"):
        load_images(holding({"vast": b"P5 %d %d 255\n" % (side, side)}), size=(8, 8))


@pytest.mark.parametrize("limit", ["files", "archive_bytes", "file_bytes"])
def test_other_limits_are_kept(tmp_path, monkeypatch, limit):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        for name in "abc":
            archive.writestr(name, PNG)
    monkeypatch.setattr(_images, "LIMITS", replace(_images.LIMITS, **{limit: 2}))
    with pytest.raises(ValueError, match="too large for load_images"):
        load_images(path)


def test_memory_is_that_of_the_result_and_only_long_loads_show_a_bar(
    holding, monkeypatch, capsys
):
    large = encoded(PICTURE.resize((256, 256)))
    path = holding({f"{number}.png": large for number in range(100)})
    load_images(path)  # Pillow imports its formats
    assert peak_bytes(lambda: load_images(path)) < 1.15 * 100 * 256**2
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(_pictures, "_SECONDS_BEFORE_A_BAR", 0)
    load_images(path)
    assert "100/100" in capsys.readouterr().err

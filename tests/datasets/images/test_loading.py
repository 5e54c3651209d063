import io
import os
import shutil
import struct
import sys
import threading
import time
import zipfile
import zlib
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from orthocp_sklearn.datasets import load_images
from orthocp_sklearn.datasets._images import loading, stacking

from ...helpers import peak_bytes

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
    **{f"16-bit {f}": encoded(DEEP, f) for f in ("PNG", "TIFF")},
    "16-bit PGM": b"P5 32 24 65535\n" + np.array(DEEP).astype(">u2").tobytes(),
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
    [
        {"size": 8},
        {"size": (8, 0)},
        {"size": (8, 8, 3)},
        {"color": 1},
        {"dtype": bool},
        {"scale": "own"},
        {"scale": (2, 1)},
        {"on_error": "no"},
    ],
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
    monkeypatch.setattr(loading, "LIMITS", replace(loading.LIMITS, **{limit: 2}))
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
    monkeypatch.setattr(stacking, "_SECONDS_BEFORE_A_BAR", 0)
    load_images(path)
    assert capsys.readouterr().err == ""  # it is no terminal
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    load_images(path)
    assert "100/100" in capsys.readouterr().err


def tiff(values, **options):
    tifffile.imwrite(content := io.BytesIO(), values, **options)
    return content.getvalue()


def twelve_bits(values):
    """Pack two values into three bytes, and mend an 8-bit header to suit."""
    a, b = values.reshape(-1, 2).T
    packed = np.column_stack([a >> 4, (a & 15) << 4 | b >> 8, b & 255]).astype("u1")
    content = io.BytesIO(tiff(packed.reshape(len(values), -1)))
    with tifffile.TiffFile(content) as file:
        file.pages.first.tags["ImageWidth"].overwrite(values.shape[1])
        file.pages.first.tags["BitsPerSample"].overwrite(12)
    return content.getvalue()


def as_pillow_turns(orientation):
    image = PICTURE.copy()
    image.getexif()[0x0112] = orientation
    return np.array(ImageOps.exif_transpose(image))


WIDE = GREY.astype("u2") * 257
RGB = np.dstack([WIDE] * 3)
ODD_TIFFS = {
    "12-bit": twelve_bits(np.rint(GREY * (4095 / 255)).astype(int)),
    "white as zero": tiff(~WIDE, photometric="miniswhite"),
    "big-endian white as zero": tiff(~WIDE, photometric="miniswhite", byteorder=">"),
    "planar": tiff(np.moveaxis(RGB, 2, 0), photometric="rgb", planarconfig="separate"),
    "16-bit RGB": tiff(RGB, photometric="rgb"),
    "16-bit RGBA": tiff(
        np.dstack([RGB, ~(0 * WIDE)]), photometric="rgb", extrasamples=[2]
    ),
    "double": tiff(GREY / 255),
    "big-endian deflated": tiff(
        (GREY / 255).astype("f4"), byteorder=">", compression="zlib"
    ),
    "LZW floats": encoded(
        Image.fromarray(GREY / np.float32(255)), "TIFF", compression="tiff_lzw"
    ),
    **{
        f"turned {turn}": tiff(
            as_pillow_turns(back) / 255, extratags=[(274, "H", 1, turn)]
        )
        for turn, back in [(2, 2), (3, 3), (4, 4), (5, 5), (6, 8), (7, 7), (8, 6)]
    },
}


@pytest.mark.parametrize("color", [False, True])
@pytest.mark.parametrize("name", ODD_TIFFS)
def test_tiffs_that_pillow_misreads_give_the_right_picture(name, color, tmp_path):
    (tmp_path / "one").write_bytes(ODD_TIFFS[name])
    [image] = load_images(tmp_path / "one", color=color).images
    assert_array_equal(image, np.dstack([GREY] * 3) if color else GREY)


@pytest.mark.parametrize("size", [None, (12, 8)])
@pytest.mark.parametrize(
    ("dtype", "low", "options"),
    [
        ("u2", 140, {}),
        ("i2", -99, {}),
        ("i1", -116, {}),
        ("u4", 10**9, {}),
        ("f4", -0.5, {}),
        ("f4", 9, {"byteorder": ">", "compression": "zlib"}),
    ],
)
def test_scale_data_maps_the_range_of_the_whole_set(holding, dtype, low, options, size):
    halves = GREY[:, :16] * 1.0, GREY[:, 16:] * 1.0
    path = holding(
        {
            f"{i}.tif": tiff((low + h).astype(dtype), **options)
            for i, h in enumerate(halves)
        }
    )
    loaded = load_images(path, scale="data", size=size, dtype=float)
    assert (loaded.images[0].min(), loaded.images[1].max()) == pytest.approx((0, 255))
    assert loaded.images[0].max() < 210
    if size is None:
        assert loaded.scale == (low, low + 231)
        assert_allclose(loaded.images, np.array(halves) * 255 / 231)
    assert_array_equal(
        load_images(path, scale=loaded.scale, size=size, dtype=float).images,
        loaded.images,
    )


def test_lost_levels_and_clipped_values_get_a_warning(holding):
    path = holding({"dim.tif": tiff(GREY.astype("u2") + 140)})
    with pytest.warns(UserWarning, match='scale="data"'):
        load_images(path)
    with pytest.warns(UserWarning, match="dim.tif, have values outside"):
        assert load_images(path, scale=(0, 200)).images.max() == 255


def test_signed_bytes_need_a_scale(holding):
    with pytest.raises(ValueError, match='a.tif: .*scale="data"'):
        load_images(holding({"a.tif": tiff(np.full((4, 4), -1, "i1"))}))


@pytest.mark.parametrize("scale", ["depth", "data"])
def test_all_damaged_files_are_named_or_skipped(holding, scale):
    bad = {"a/1.png": PNG[:-40], "a/3.png": b"", "b/1.jpg": PNG[:12]}
    path = holding(bad | {"a/2.png": PNG, "c/1.png": PNG})
    with pytest.raises(ValueError, match="on_error") as error:
        load_images(path, scale=scale)
    assert all(name in str(error.value) for name in bad)
    with pytest.warns(UserWarning, match="Skipped 3"):
        loaded = load_images(path, scale=scale, on_error="skip")
    assert (list(loaded.filenames), list(loaded.skipped)) == (
        ["a/2.png", "c/1.png"],
        [*bad],
    )
    assert (len(loaded.images), list(loaded.target)) == (2, [0, 1])


@pytest.mark.parametrize("on_error", ["raise", "skip"])
def test_a_long_list_of_damaged_files_is_cut_short(holding, on_error):
    with pytest.raises(ValueError, match="There are more") as error:
        load_images(
            holding({f"{n}.png": PNG[:-40] for n in range(50)}), on_error=on_error
        )
    assert str(error.value).count("Cannot read") == 20


def deep_png(values, **chunks):
    """Write 16-bit values of 2 to 4 channels, each row as its step from the last."""
    height, width, channels = values.shape
    rows = values.astype(">u2").view(np.uint8).reshape(height, -1)
    steps = np.insert(np.diff(rows, axis=0, prepend=np.uint8(0)), 0, 2, axis=1)
    head = struct.pack(">IIBB3x", width, height, 16, {2: 4, 3: 2, 4: 6}[channels])
    data = zlib.compress(steps.tobytes())
    parts = [(b"IHDR", head), *((name.encode(), c) for name, c in chunks.items())]
    parts += [(b"IDAT", data[:9]), (b"IDAT", data[9:]), (b"IEND", b"")]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(c)) + kind + c + struct.pack(">I", zlib.crc32(kind + c))
        for kind, c in parts
    )


DIM = np.random.default_rng(0).integers(140, 371, (24, 32, 3))
OPAQUE = np.full((24, 32, 1), 65535)
UPSIDE_DOWN = Image.Exif()
UPSIDE_DOWN[0x0112] = 3
DEEP_COLOUR = {
    "PNG": (deep_png(DIM), DIM),
    "PNG with opacity": (deep_png(np.dstack([DIM, OPAQUE])), DIM),
    "grey with opacity": (
        deep_png(np.dstack([DIM[..., 0], OPAQUE])),
        DIM[..., [0] * 3],
    ),
    "turned": (deep_png(DIM[::-1, ::-1], eXIf=UPSIDE_DOWN.tobytes()[6:]), DIM),
    "PPM": (b"P6\n# dim\n32 24\n65535\n" + DIM.astype(">u2").tobytes(), DIM),
    "plain PPM": (b"P3 32 24 999\n" + " ".join(map(str, DIM.flat)).encode(), DIM),
}


@pytest.mark.parametrize("scale", ["data", (140, 370)])
@pytest.mark.parametrize("kind", DEEP_COLOUR)
def test_colour_of_sixteen_bits_keeps_them_all(tmp_path, kind, scale):
    content, values = DEEP_COLOUR[kind]
    (tmp_path / "dim").write_bytes(content)
    found = load_images(tmp_path, color=True, dtype=float, scale=scale)
    assert_allclose(found.images[0], (values - 140) * 255 / 230)


def test_a_truncated_picture_of_sixteen_bits_is_named(holding):
    with pytest.raises(ValueError, match=r"Cannot read .*half\.png"):
        load_images(holding({"half.png": deep_png(DIM)[:999]}))


SHAPE = np.where(GREY > 100, 255, 0).astype(np.uint8)
WHITE_SHAPE = np.dstack([np.full((24, 32, 3), 255, np.uint8), SHAPE])
BLANK_ON_WHITE = {
    "PNG": encoded(Image.fromarray(WHITE_SHAPE)),
    "GIF": encoded(Image.fromarray(SHAPE), "GIF", transparency=0),
    "16-bit PNG": deep_png(WHITE_SHAPE.astype(int) * 257),
    "16-bit key": deep_png(np.dstack([SHAPE.astype(int) * 257] * 3), tRNS=bytes(6)),
    "16-bit grey": encoded(Image.fromarray(SHAPE.astype("u2") * 257), transparency=0),
    "TIFF": tiff(WHITE_SHAPE.astype("u2") * 257, photometric="rgb", extrasamples=[2]),
}


@pytest.mark.parametrize("kind", BLANK_ON_WHITE)
def test_a_picture_that_transparency_leaves_blank_gets_a_warning(tmp_path, kind):
    (tmp_path / "shape").write_bytes(BLANK_ON_WHITE[kind])
    Image.new("RGBA", (32, 24), "white").save(tmp_path / "truly white.png")
    with pytest.warns(UserWarning, match="1 image.*shape, are blank"):
        assert load_images(tmp_path).images.min() == 255


def test_a_list_of_files_keeps_its_order_and_its_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["pets/dog/2.png", "pets/cat/.9.png", "pets/dog/2.png", "pets/0.png"]
    for level, name in enumerate(names):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (3, 2), level).save(name)
    for given in names, np.array(names), (tmp_path / name for name in names):
        data = load_images(given)
        assert_array_equal(data.images[:, 0, 0], [2, 1, 2, 3])
        assert list(data.target) == [1, 0, 1, -1]
        assert list(data.target_names) == ["cat", "dog"]
    assert list(load_images(names).filenames) == names

    (tmp_path / "notes.txt").write_text("no image")
    bad = ["notes.txt", "gone.png", "pets"]
    with pytest.raises(ValueError, match="(?s)notes.txt.*gone.png.*pets"):
        load_images(names + bad)
    with pytest.warns(UserWarning, match="Skipped 3"):
        assert list(load_images(bad + names, on_error="skip").skipped) == bad
    for nonsense in [], [np.zeros((3, 3))]:
        with pytest.raises(ValueError, match="A list of files must"):
            load_images(nonsense)


def test_a_ppm_of_16_bits_is_not_decoded_by_pillow_too(tmp_path, monkeypatch):
    values = np.arange(48, dtype=">u2").reshape(4, 4, 3) * 1000
    (tmp_path / "a.ppm").write_bytes(b"P6 4 4 65535\n" + values.astype(">u2").tobytes())
    monkeypatch.setattr("PIL.ImageFile.ImageFile.load", lambda _: 1 / 0)
    found = load_images(tmp_path, color=True, dtype=float).images[0]
    np.testing.assert_allclose(found, values * (255 / 65535))


@pytest.mark.parametrize("stop", [False, True])
def test_threads_keep_the_order_and_leave_nothing_behind(tmp_path, monkeypatch, stop):
    for number in range(40):
        Image.new("L", (256, 256), number).save(tmp_path / f"{number}.png")
    (tmp_path / "7.png").write_bytes((tmp_path / "7.png").read_bytes()[:60])
    seen, decode = set(), stacking.decode

    def watched(file, *arguments):
        seen.add(threading.get_ident())
        time.sleep(0.03 * (file.name == "0.png"))
        if stop and file.name == "20.png":
            raise KeyboardInterrupt
        return decode(file, *arguments)

    monkeypatch.setattr(stacking, "decode", watched)
    monkeypatch.setattr(stacking, "cpu_count", lambda: 3)
    with pytest.raises(KeyboardInterrupt) if stop else pytest.warns(match="7.png"):
        images = load_images(tmp_path, on_error="skip").images
        assert list(images[:, 0, 0]) == [n for n in range(40) if n != 7]
    assert len(seen) > 1
    assert not seen & {thread.ident for thread in threading.enumerate()}

import hashlib
import shutil
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from orthocp_sklearn.datasets import fetch_coil100, load_coil100
from orthocp_sklearn.datasets._images import coil

VIEWS = [(number, angle) for number in (1, 2, 10) for angle in (0, 5, 100)]
PIXELS = np.random.default_rng(0).integers(0, 256, (9, 8, 6, 3), np.uint8)


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "unpacked" / "coil-100"
    folder.mkdir(parents=True)
    for (number, angle), pixels in zip(VIEWS, PIXELS, strict=True):
        Image.fromarray(pixels).save(folder / f"obj{number}__{angle}.png")
    for stray in ("convert.pl", "._obj1__0.png", "obj1__0.png~"):
        (folder / stray).write_text("not an image")
    return folder


def pack(folder):
    return shutil.make_archive(folder.parent.with_name("coil"), "zip", folder.parent)


@pytest.mark.parametrize("locate", [str, pack, lambda folder: folder.parent])
def test_loader_reads_folders_and_archives_in_numeric_order(folder, locate):
    coil = load_coil100(locate(folder), color=True)
    assert_array_equal(coil.images, PIXELS)
    assert list(zip(coil.target, coil.angles, strict=True)) == VIEWS
    grey = load_coil100(locate(folder), objects=[10, 1], dtype=np.float32)
    assert grey.images.dtype == np.float32
    luma = PIXELS[[0, 1, 2, 6, 7, 8]] @ [0.299, 0.587, 0.114]
    assert_allclose(grey.images, luma, atol=0.51)


@pytest.mark.parametrize("locate", [str, pack])
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda file: file.write_bytes(file.read_bytes()[:80]), "Cannot read"),
        (lambda file: file.write_bytes(b""), "Cannot read"),
        (lambda file: file.write_bytes(bytes(2**24 + 1)), "bytes is too large"),
        (lambda file: Image.new("1", (5000, 5000)).save(file), "pixels is too large"),
        (lambda file: Image.new("RGB", (7, 7)).save(file), "has shape"),
        (lambda file: shutil.copy(file, file.with_name("obj02__5.png")), "same view"),
    ],
)
def test_loader_names_the_file_at_fault(folder, spoil, cause, locate):
    spoil(folder / "obj2__5.png")
    with pytest.raises(ValueError, match=cause) as error:
        load_coil100(locate(folder))
    assert "obj2__5.png" in str(error.value)


def test_loader_reads_the_original_ppm_files_two_folders_down(folder, tmp_path):
    deep = tmp_path / "download" / "coil-100" / "coil-100"
    deep.mkdir(parents=True)
    for (number, angle), pixels in zip(VIEWS, PIXELS, strict=True):
        Image.fromarray(pixels).save(deep / f"obj{number}__{angle}.ppm")
    shutil.copy(folder / "obj1__0.png", deep)  # as its conversion script leaves them
    for path in deep, deep.parent, deep.parents[1]:
        assert_array_equal(load_coil100(path, color=True).images, PIXELS)


def test_loader_explains_a_wrong_path_or_selection(folder, tmp_path):
    with pytest.raises(FileNotFoundError, match="fetch_coil100"):
        load_coil100(tmp_path / "nowhere")
    with pytest.raises(ValueError, match="no COIL-100 images"):
        load_coil100(tmp_path)
    with pytest.raises(ValueError, match="neither a folder nor"):
        load_coil100(folder / "convert.pl")
    with pytest.raises(ValueError, match=r"objects \[0, 3\]"):
        load_coil100(folder, objects=[0, 1, 3])
    with pytest.raises(ValueError, match="dtype"):
        load_coil100(folder, dtype=np.int8)


def test_archive_that_claims_to_unpack_hugely_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "huge.zip", "w") as archive:
        archive.writestr("obj1__0.png", b"")
        archive.infolist()[0].file_size = 2**31 - 1
    with pytest.raises(ValueError, match="too large to be COIL-100"):
        load_coil100(tmp_path / "huge.zip")


def test_real_images_load(coil_dir):
    coil = load_coil100(coil_dir, objects=[1, 100], color=True)
    assert coil.images.shape == (144, 128, 128, 3)
    assert_array_equal(coil.angles, np.tile(np.arange(0, 360, 5), 2))


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, body = self.server, self.server.body
        server.requests += 1
        if server.fault == "silent":
            server.finished.wait(10)
            return
        self.send_response(404 if server.fault == "absent" else 200)
        if server.fault != "unmeasured":
            length = 2**40 if server.fault == "huge" else len(body)
            self.send_header("Content-Length", str(length))
        self.end_headers()
        spoiled = {"truncated": body[:100], "corrupt": body[::-1]}
        self.wfile.write(spoiled.get(server.fault, body))

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(folder, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        with open(pack(folder), "rb") as file:
            server.body = file.read()
        server.fault, server.requests, server.finished = None, 0, threading.Event()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(coil, "URL", f"http://127.0.0.1:{server.server_port}/a.zip")
        monkeypatch.setattr(coil, "SHA256", hashlib.sha256(server.body).hexdigest())
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.finished.set()
        server.shutdown()


def test_fetch_downloads_once_and_repairs_a_damaged_cache(server, tmp_path, capsys):
    home = tmp_path / "home"
    with pytest.raises(OSError, match="download_if_missing"):
        fetch_coil100(data_home=home, download_if_missing=False)
    assert_array_equal(fetch_coil100(data_home=home, color=True).images, PIXELS)
    assert "100%" in capsys.readouterr().err
    assert len(fetch_coil100(data_home=home, objects=iter([2])).images) == 3
    assert server.requests == 1
    (home / "coil-100.zip").write_bytes(server.body[:-1])
    assert len(fetch_coil100(data_home=home, progress=False).images) == 9
    assert (server.requests, capsys.readouterr().err) == (2, "")


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("truncated", "truncated"),
        ("corrupt", "checksum"),
        ("absent", "404"),
        ("silent", "timed out"),
        ("huge", "too large"),
    ],
)
def test_broken_download_does_not_poison_the_next(server, tmp_path, fault, cause):
    home, server.fault = tmp_path / "home", fault
    with pytest.raises(OSError, match=cause):
        fetch_coil100(data_home=home, timeout=1)
    assert not list(home.iterdir())
    server.fault = None
    assert len(fetch_coil100(data_home=home).images) == 9


def test_reply_of_unstated_length_is_cut_off_at_the_limit(
    server, tmp_path, monkeypatch
):
    server.fault = "unmeasured"
    assert len(fetch_coil100(data_home=tmp_path / "a").images) == 9
    monkeypatch.setattr(coil, "MAX_ARCHIVE_BYTES", 100)
    with pytest.raises(OSError, match="too large"):
        fetch_coil100(data_home=tmp_path / "b")

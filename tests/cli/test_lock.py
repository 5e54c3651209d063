"""The lock on the output folder, on awkward disks and after awkward runs."""

import errno
import os
import threading
import time

import pytest
from filelock import FileLock

from orthocp_sklearn._cli.lock import holding
from orthocp_sklearn.datasets._images.files import hidden_folder

fcntl = pytest.importorskip("fcntl")


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_disk_without_locks_gets_a_warning_and_a_run(code, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    (tmp_path / ".orthocp.lock").touch()  # A killed run has left it.
    drafts = hidden_folder(tmp_path)  # They may be those of a run that is going on.
    with pytest.warns(UserWarning, match="has no locks"), holding(tmp_path):
        pass
    assert list(tmp_path.iterdir()) == [drafts]


def wait_for(condition):
    for _ in range(3000):
        if condition():
            return
        time.sleep(0.01)
    raise TimeoutError


def test_a_run_that_waits_goes_on_if_the_first_removes_their_folder(tmp_path, capsys):
    folder, found = tmp_path / "a" / "b", []

    def second():
        with holding(folder):
            found.append(folder.is_dir())

    thread = threading.Thread(target=second)
    with pytest.raises(KeyboardInterrupt), holding(folder):
        thread.start()
        wait_for(lambda: "Waiting" in capsys.readouterr().err)
        assert not found
        raise KeyboardInterrupt
    thread.join(30)
    assert found == [True]


def test_another_users_lock_file_is_waited_for_and_named(tmp_path, monkeypatch, capsys):
    file, acquire = tmp_path / ".orthocp.lock", FileLock.acquire
    file.touch()

    def as_another_user(self, **options):  # Permissions do not bind root.
        if file.exists():
            raise PermissionError(errno.EACCES, "Permission denied")
        return acquire(self, **options)

    monkeypatch.setattr(FileLock, "acquire", as_another_user)
    monkeypatch.setattr(time, "sleep", lambda _: file.unlink())
    with holding(tmp_path):
        assert file.stat().st_mode & 0o666 == 0o666
    assert f"remove {file}" in capsys.readouterr().err


def test_a_killed_runs_drafts_are_removed_but_not_earlier_results(tmp_path):
    drafts, stopped = hidden_folder(tmp_path), hidden_folder(tmp_path)
    (drafts / "0.csv").touch()
    (stopped / "old 0 labels.csv").touch()
    (own := tmp_path / ".orthocp-notes").mkdir()
    with pytest.warns(UserWarning, match=stopped.name), holding(tmp_path):
        pass
    assert set(tmp_path.iterdir()) == {stopped, own}

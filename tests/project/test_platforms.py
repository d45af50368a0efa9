"""What differs on Colab, on Windows and on GitHub, imitated here."""

import contextlib
import errno
import ntpath
import os
import re
import runpy
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from IPython.display import Image
from PIL import Image as pillow
from places import ROOT
from slow_models import needs_visible_blas
from threadpoolctl import threadpool_info, threadpool_limits

from nsmc_lib.harness import page
from nsmc_lib.system import clock, one_thread
from nsmc_lib.system.files import FileHeldError, write_atomically


@pytest.fixture
def picture(tmp_path):
    pillow.new("RGB", (4, 4)).save(path := tmp_path / "a picture.png")
    return path


def test_a_picture_keeps_its_description_where_image_has_no_alt(picture, monkeypatch):
    shown = []
    monkeypatch.setattr(page, "Image", lambda data, metadata=None: Image(data, metadata=metadata))
    monkeypatch.setattr(page, "display", shown.append)
    page.show_picture(picture, "Black")
    assert shown[0]._repr_mimebundle_()[1] == {"image/png": {"alt": "Black"}}


def test_a_page_links_to_a_picture_on_another_drive(picture, monkeypatch):
    readme, relpath = page.Page(picture.parent, "."), ntpath.relpath
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", lambda *paths: relpath("C:/a.png", "D:/"))
        readme.figure(picture, "Black")
    assert str(readme) == f"![Black]({picture.as_uri()})\n"


def test_a_file_that_a_viewer_holds_is_waited_for_and_stays_whole(tmp_path, monkeypatch):
    replace, waited, path = os.replace, [], tmp_path / "table.csv"

    def replace_after(seconds):
        def held(*paths):
            if sum(waited) < seconds:
                raise PermissionError(13, "Access is denied")
            replace(*paths)

        monkeypatch.setattr(os, "replace", held)

    monkeypatch.setattr(time, "sleep", waited.append)
    replace_after(1)
    write_atomically(path, "old")
    replace_after(3600)
    with pytest.raises(FileHeldError, match="close it.*table.csv"):
        write_atomically(path, "new")
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_windows_gets_a_clock_with_fine_ticks(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert runpy.run_path(clock.__file__)["cpu_seconds"] is time.perf_counter


def test_a_line_of_progress_leaves_the_start_method_open():
    program = (
        "import multiprocessing; from nsmc_lib.system.progress import Progress\n"
        "for shown in (False, True):\n"
        "    with Progress(shown) as line: line.update('text')\n"
        "multiprocessing.set_start_method('spawn')"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_no_mathematics_has_a_backslash_that_github_would_strip():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("figures/*.md")]
    texts = (re.sub(r"(?s)```.*?```|`[^`]*`", "", each.read_text("utf-8")) for each in pages)
    formulas = [formula for text in texts for formula in re.findall(r"\$+([^$]+)\$+", text)]
    assert formulas and not [each for each in formulas if re.search(r"\\[,;:!{}]", each)]


@pytest.mark.parametrize("failure", [None, errno.EINVAL, errno.EIO])
def test_a_file_reaches_the_disk_before_it_replaces_the_old_one(tmp_path, monkeypatch, failure):
    def fsync(descriptor):
        seen.append((os.fstat(descriptor).st_size, path.read_text()))
        if failure:
            raise OSError(failure, os.strerror(failure))

    path, seen = tmp_path / "checkpoint", []
    monkeypatch.setattr(os, "fsync", fsync)
    write_atomically(path, "old", sync=False)
    with contextlib.suppress(OSError):
        write_atomically(path, "newer")
    assert seen == [(5, "old")]
    assert path.read_text() == ("old" if failure == errno.EIO else "newer")


@needs_visible_blas
def test_any_thread_can_hold_blas_to_one_thread_and_overlapping_uses_give_it_back():
    def limits():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2), ThreadPoolExecutor(1) as other:
        other.submit(one_thread.__enter__).result()
        alone = other.submit(limits).result()
        with one_thread:
            other.submit(one_thread.__exit__).result()
            overlapping = limits()
        assert (alone, overlapping, limits()) == ({1}, {1}, {2})

        with one_thread:
            other.submit(one_thread.__enter__).result()
        other.submit(one_thread.__exit__).result()
        assert {each["num_threads"] for each in threadpool_info()} == {2}

import bz2
import gzip
import io
import lzma
import os
import tarfile
import threading
import zipfile

import pytest

from motac_jax.support import archives, limits
from motac_jax.support.archives import unpack
from motac_jax.support.errors import InputError, TooLargeError


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(out := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return out.getvalue()


def tarred(members):
    with tarfile.open(fileobj=(out := io.BytesIO()), mode="w:gz") as tape:
        for name, content in members.items():
            (part := tarfile.TarInfo(name)).size = len(content)
            tape.addfile(part, io.BytesIO(content))
    return out.getvalue()


def contents(path):
    with unpack(path) as files:
        found = {file.name: file.read() for file in files}
        assert {file.name: file.on_disk().read_bytes() for file in files} == found
    return found


@pytest.mark.parametrize(
    "pack",
    [bytes, gzip.compress, lambda data: bz2.compress(data, 1), lzma.compress],
    ids=["plain", "gzip", "bzip2", "xz"],
)
def test_compression_is_known_by_content(pack, tmp_path):
    (path := tmp_path / "a.csv").write_bytes(pack(b"time,x\n"))
    assert contents(path) == {"a.csv": b"time,x\n"}


@pytest.mark.parametrize("pack", [zipped, tarred, None], ids=["zip", "tar", "folder"])
def test_files_come_in_order_of_name_and_out_of_every_wrapping(pack, tmp_path):
    book = zipped({"xl/workbook.xml": b""})
    members = {
        "2024/may.csv.gz": gzip.compress(b"may"),
        "2023.zip": zipped({"q4\\dec.csv": b"dec"}),
        "book.xlsx": book,
        **dict.fromkeys(["__MACOSX/2024/may.csv", ".DS_Store", "~$book.xlsx"], b"junk"),
    }
    path = tmp_path / "all"
    for name, content in ({"": pack(members)} if pack else members).items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).write_bytes(content)
    expected = [("2023.zip/q4/dec.csv", b"dec"), ("2024/may.csv", b"may"), ("book.xlsx", book)]
    assert list(contents(path).items()) == expected


def test_a_name_cannot_lead_out_of_the_scratch_folder_which_is_removed(tmp_path):
    (path := tmp_path / "a.zip").write_bytes(zipped({f"../..{tmp_path}/out.csv": b"x"}))
    with unpack(path) as (file,):
        assert (scratch := file.on_disk()).read_bytes() == b"x"
    assert not scratch.parent.exists()
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_read_once(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    threading.Thread(target=path.write_bytes, args=[gzip.compress(b"rows")], daemon=True).start()
    assert contents(path) == {"pipe": b"rows"}


def test_the_limit_is_on_the_total_that_is_read(tmp_path, monkeypatch):
    monkeypatch.setitem(limits.LIMITS, "unpacked bytes", 1500)
    (path := tmp_path / "a.zip").write_bytes(
        zipped({"a": b"a" * 1000, "b.gz": gzip.compress(b"b" * 1000)})
    )
    with unpack(path) as (first, second):
        assert first.read() == first.on_disk().read_bytes()
        with pytest.raises(TooLargeError, match="2,000 unpacked bytes"):
            second.on_disk()


def test_a_huge_stream_is_refused_from_its_first_part(tmp_path, monkeypatch):
    monkeypatch.setitem(limits.LIMITS, "unpacked bytes", 10**9)
    monkeypatch.setattr(archives, "_CHUNK_BYTES", 2**24)
    # Reading on would meet the damaged tail, and fail in another way.
    (path := tmp_path / "a.gz").write_bytes(gzip.compress(bytes(2**20)) * 17 + b"x" * 10**7)
    with pytest.raises(TooLargeError):
        contents(path)


def test_endless_wrapping_and_damage_are_refused(tmp_path):
    wrapped = b"x"
    for _ in range(6):
        wrapped = gzip.compress(wrapped)
    for content, message in [
        (wrapped, "times over"),
        (gzip.compress(os.urandom(9000))[:6000], "truncated"),
        (zipped({"a": b"12345"}, zipfile.ZIP_STORED).replace(b"12345", b"54321"), "CRC"),
    ]:
        (path := tmp_path / "a").write_bytes(content)
        with pytest.raises(InputError, match=message):
            contents(path)

import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from motac_jax.support import files
from motac_jax.support.errors import InputError
from motac_jax.support.files import atomic_path

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs pipes and terminals")


def write(path, content):
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)


@pytest.mark.parametrize("name", ["pipe.csv", "link.csv"])
def test_a_pipe_gets_the_content_and_stays_a_pipe(name, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe.csv")
    (tmp_path / "link.csv").symlink_to(pipe)
    content = os.urandom(2**18)  # more than a pipe holds
    with ThreadPoolExecutor() as pool:
        writing = pool.submit(write, tmp_path / name, content)
        assert pipe.read_bytes() == content
    writing.result()
    assert pipe.is_fifo()


def test_a_pipe_with_no_reader_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_WAIT_FOR_READER_S", 0)
    os.mkfifo(pipe := tmp_path / "pipe.csv")
    with pytest.raises(InputError, match="nothing reads from the pipe"):
        write(pipe, b"rows")
    assert pipe.is_fifo()


def test_a_terminal_gets_the_content_and_stays_a_device():
    screen, terminal = os.openpty()
    write(path := Path(os.ttyname(terminal)), b"rows")
    assert os.read(screen, 99) == b"rows"
    assert path.is_char_device()
    os.close(terminal)
    os.close(screen)


def test_a_link_to_redirected_output_adds_to_it(tmp_path):
    (log := tmp_path / "log").write_text("before\n")
    (tmp_path / "stdout").symlink_to(log)
    program = """
from motac_jax.support.files import atomic_path
with atomic_path("stdout") as scratch:
    scratch.write_text("rows\\n")
print("after")
"""
    with log.open("a") as output:
        subprocess.run([sys.executable, "-c", program], cwd=tmp_path, stdout=output, check=True)
    assert log.read_text().split() == ["before", "rows", "after"]


def test_a_socket_is_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX) as own:
        own.bind("out.csv")
        with pytest.raises(InputError, match="socket"):
            write("out.csv", b"rows")

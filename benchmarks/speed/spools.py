"""Spool to spool through two real daemons, and the plain ways to put the same files on disk."""

import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..daemon import Daemon, isEmpty, until


@contextmanager
def _files(count: int, size: int) -> Iterator[Path]:
    """A folder whose `files` holds them, synced."""
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name, "files")).mkdir()
        block = os.urandom(min(size, 2**20))
        for number in range(count):
            with open(folder / f"{number:06}", "wb") as file:
                for _ in range(size // len(block)):
                    file.write(block)
        os.sync()
        yield Path(name)


def daemons(count: int, size: int) -> dict[str, float]:
    """From the moment the files are in the outbox until the last has been removed from it."""
    with (
        _files(count, size) as root,
        Daemon(root / "far", "--node-id", "ipn:2.0") as far,
        Daemon(root / "near", "--node-id", "ipn:1.0", f"--peer=far=127.0.0.1:{far.port}") as near,
    ):
        outbox = near.outbox("far")
        # Files must have lain still for a second, which is not what is measured.
        time.sleep(1.2)
        began = time.monotonic()
        (root / "files").rename(outbox)
        last = outbox / f"{count - 1:06}"
        until(lambda: not last.exists() and isEmpty(outbox))
        took = time.monotonic() - began
        assert [entry.stat().st_size for entry in far.inbox.iterdir()] == [size] * count
    return {"rate": count / took}


def loop(count: int, size: int) -> dict[str, float]:
    data = os.urandom(size)
    with _files(0, size) as root:
        began = time.monotonic()
        for number in range(count):
            with open(root / "partial", "wb", buffering=0) as file:
                file.write(data)
                os.fsync(file.fileno())
            os.rename(root / "partial", root / f"files/{number}")
        return {"rate": count / (time.monotonic() - began)}


def copy(size: int) -> dict[str, float]:
    with _files(1, size) as root:
        began = time.monotonic()
        subprocess.run(["cp", "--reflink=never", root / "files/000000", root / "copy"], check=True)
        subprocess.run(["sync", root / "copy"], check=True)
        return {"rate": 1 / (time.monotonic() - began)}

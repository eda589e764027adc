"""The plain ways to put the same octets on the disk, and a program that keeps the disk busy."""

import ctypes
import os
import socket
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count
from multiprocessing import Process
from pathlib import Path

from ..files import fill
from .meter import Sample, middle

_BLOCK = 2**20
_GROUP = 500
_BUSY_BLOCKS_A_SECOND = 100
_BUSY_BLOCKS = 1024


def _timed(work: Callable[[], object], bundles: int) -> Sample:
    began, before = time.monotonic(), time.process_time()
    work()
    took, spent = time.monotonic() - began, time.process_time() - before
    return {"rate": bundles / took, "processor": spent / bundles}


def loop(files: int, size: int, root: Path) -> Sample:
    """Writes and renames each file, and calls syncfs after every 500."""
    data, syncfs = os.urandom(size), ctypes.CDLL(None).syncfs
    fill(root / "files", 0, size)

    def work() -> None:
        for number in range(1, files + 1):
            with open(f"{root}/partial", "wb", buffering=0) as file:
                file.write(data)
                os.rename(file.name, f"{root}/files/{number}")
                if (number % _GROUP == 0 or number == files) and syncfs(file.fileno()):
                    raise OSError("syncfs failed")

    return _timed(work, files)


def oneSync(size: int, root: Path) -> Sample:
    """The median of 50 times to append to a file and sync it."""
    data = os.urandom(size)
    with open(root / "synced", "wb", buffering=0) as file:
        samples = [_timed(lambda: (file.write(data), os.fsync(file)), 1) for _ in range(50)]
    return middle(samples)


def socketCopy(size: int, root: Path) -> Sample:
    """One thread reads a file and sends it. Another receives, writes, and syncs at the end."""
    fill(root / "files", 1, size)
    (source,), copy = (root / "files").iterdir(), root / "copy"

    def send(port: int) -> None:
        buffer = memoryview(bytearray(_BLOCK))
        with socket.create_connection(("127.0.0.1", port)) as line, source.open("rb", 0) as file:
            while octets := file.readinto(buffer):
                line.sendall(buffer[:octets])

    def work() -> None:
        buffer = memoryview(bytearray(_BLOCK))
        with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor() as threads:
            threads.submit(send, server.getsockname()[1])
            with server.accept()[0] as line, copy.open("wb", 0) as file:
                while octets := line.recv_into(buffer):
                    file.write(buffer[:octets])
                os.fsync(file)

    sample = _timed(work, 1)
    if copy.stat().st_size != size:
        raise AssertionError("the copy is short")
    source.unlink()
    copy.unlink()
    return sample


@contextmanager
def busyWriter(root: Path) -> Iterator[None]:
    """Another program writes 100 MiB a second to a file there, and never syncs it."""
    writer = Process(target=_keepWriting, args=[root / "busy"], daemon=True)
    writer.start()
    try:
        yield
    finally:
        writer.kill()
        writer.join()
        (root / "busy").unlink(missing_ok=True)


def _keepWriting(path: Path) -> None:
    block, began, parent = os.urandom(_BLOCK), time.monotonic(), os.getppid()
    with path.open("wb", 0) as file:
        for number in count():
            if os.getppid() != parent:
                return
            os.pwrite(file.fileno(), block, number % _BUSY_BLOCKS * _BLOCK)
            time.sleep(max(0, began + number / _BUSY_BLOCKS_A_SECOND - time.monotonic()))

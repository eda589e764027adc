"""What a daemon's memory and processor time come to at scale. Exits 0 if every target is met."""

import argparse
import hashlib
import os
import resource
import socket
import struct
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from .daemon import Daemon, isEmpty, until

KiB, MiB, GiB = 2**10, 2**20, 2**30

_HEADER = b"dtn!\x04\x00"
_KEEPALIVE = b"\x04"
_GOODBYE = b"\x05\x00\x00"
_SESS_INIT = struct.Struct(">BHQQH")
_FAR_ID = "ipn:2.0"
_GREETING_LENGTH = len(_HEADER) + _SESS_INIT.size + len(_FAR_ID) + 4
_SETTLING = 1.2
"""A file must lie still for a second before it goes, which is not what is measured."""


def bundle(root: Path, scale: float) -> bool:
    """One bundle of 8 GiB: each daemon's peak resident size."""
    size = max(int(8 * GiB * scale) // MiB, 1) * MiB
    with _pair(root) as (near, far):
        took = _carry(near, far, size)
        peaks = near.peakResident(), far.peakResident()
    print(f"bundle: {size // MiB:,} MiB arrived intact in {took:.1f} s")
    print(f"  peak resident: sender {peaks[0] / MiB:.1f} MiB, receiver {peaks[1] / MiB:.1f} MiB")
    return _verdict("each under 100 MiB", max(peaks) < 100 * MiB)


def idle(root: Path, scale: float) -> bool:
    """10,000 idle sessions: resident size for each, and a transfer beside them."""
    count, size = int(10_000 * scale), max(int(256 * scale), 1) * MiB
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with _pair(root, "--max-sessions-per-address", "16384") as (near, far), ExitStack() as stack:
        alone = _carry(near, far, size)
        before = far.resident()
        callers = [stack.enter_context(_call(far.port, number)) for number in range(count)]
        each = (far.resident() - before) / count
        for caller in callers:
            caller.sendall(_KEEPALIVE)
        beside = _carry(near, far, size)
        alive = sum(map(_isAlive, callers))
    print(f"idle: {alive:,} of {count:,} sessions stayed up, at {each / KiB:.1f} KiB resident each")
    print(f"  {size // MiB} MiB took {alone:.2f} s alone and {beside:.2f} s beside them")
    return _verdict("all up, under 20 KiB each", alive == count and each < 20 * KiB)


def outbox(root: Path, scale: float) -> bool:
    """An outbox of 100,000 files of 1 kB against one of 10,000: the cost of a file."""
    print("outbox: microseconds a file")
    few, many = (_drain(root / str(n), int(n * scale)) for n in (10_000, 100_000))
    wall, processor = many[0] / few[0], many[1] / few[1]
    print(f"  the long one ÷ the short one: wall {wall:.2f}, sender's processor {processor:.2f}")
    return _verdict("both at most 1.25", max(wall, processor) <= 1.25)


def churn(root: Path, scale: float) -> bool:
    """50,000 sessions, each with a new Node ID, opened and then ended or reset: resident size."""
    tenth, sizes = int(5000 * scale), []
    with Daemon(root / "far", "--node-id", _FAR_ID) as far:
        for number in range(10 * tenth):
            with _call(far.port, number) as caller:
                if number % 2:
                    caller.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                else:
                    caller.sendall(_GOODBYE)
                    while caller.recv(KiB):
                        pass
            if (number + 1) % tenth == 0:
                sizes.append(far.resident())
    print(f"churn: MiB resident after each {tenth:,} of {10 * tenth:,} sessions")
    print("  " + " ".join(f"{size / MiB:.1f}" for size in sizes))
    return _verdict("under 1 MiB of growth after the first", max(sizes) - sizes[0] < MiB)


@contextmanager
def _pair(root: Path, *farFlags: str) -> Iterator[tuple[Daemon, Daemon]]:
    with (
        Daemon(root / "far", "--node-id", _FAR_ID, *farFlags) as far,
        Daemon(root / "near", "--node-id", "ipn:1.0", f"--peer=far=127.0.0.1:{far.port}") as near,
    ):
        yield near, far


def _carry(near: Daemon, far: Daemon, size: int) -> float:
    """The seconds that a bundle takes once it has settled. It is checked, and then deleted."""
    path, block, digest = near.outbox("far") / ".bundle", os.urandom(MiB - 8), hashlib.sha256()
    with path.open("wb") as file:
        for number in range(size // MiB):
            file.write(piece := number.to_bytes(8) + block)
            digest.update(piece)
        os.fsync(file.fileno())
    path.rename(path.with_name("bundle"))
    began = time.monotonic() + 1
    until(lambda: isEmpty(path.parent))
    took = time.monotonic() - began
    (arrival,) = far.inbox.iterdir()
    with arrival.open("rb") as arrived:
        if hashlib.file_digest(arrived, "sha256").digest() != digest.digest():
            raise AssertionError("the bundle arrived changed")
    arrival.unlink()
    return took


def _drain(root: Path, count: int) -> tuple[float, float]:
    """The wall seconds and the sender's processor seconds, for each file."""
    (files := root / "files").mkdir(parents=True)
    for number in range(count):
        (files / f"{number:06}").write_bytes(os.urandom(1000))
    os.sync()
    with _pair(root) as (near, far):
        time.sleep(_SETTLING)
        meters = time.monotonic, near.processorSeconds, far.processorSeconds
        before = [meter() for meter in meters]
        folder = files.rename(near.outbox("far"))
        until(lambda: not (folder / f"{count - 1:06}").exists() and isEmpty(folder))
        wall, sender, receiver = ((m() - b) / count for m, b in zip(meters, before, strict=True))
        peak = near.peakResident()
    if len(os.listdir(far.inbox)) != count:
        raise AssertionError("not every file arrived exactly once")
    print(
        f"  {count:,} files: wall {wall * 1e6:.0f}, sender's processor {sender * 1e6:.0f}, "
        f"receiver's {receiver * 1e6:.0f}; the sender peaked at {peak / MiB:.0f} MiB"
    )
    return wall, sender


def _call(port: int, number: int) -> socket.socket:
    """An established v4 session, with a keepalive interval of 30 s."""
    caller = socket.create_connection(("127.0.0.1", port), timeout=60)
    nodeID = b"ipn:%d.0" % (100 + number)
    caller.sendall(_HEADER + _SESS_INIT.pack(7, 30, MiB, GiB, len(nodeID)) + nodeID + bytes(4))
    with caller.makefile("rb") as answers:
        if _FAR_ID.encode() not in answers.read(_GREETING_LENGTH):
            raise ConnectionError(f"session {number} was turned away")
    return caller


def _isAlive(caller: socket.socket) -> bool:
    """It is open, and has heard nothing but keepalives."""
    caller.setblocking(False)
    try:
        while caller.recv(1) == _KEEPALIVE:
            pass
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _verdict(target: str, met: bool) -> bool:
    print(f"  target: {target}: {'met' if met else 'MISSED'}", flush=True)
    return met


def main() -> int:
    cases: dict[str, Callable[[Path, float], bool]] = {
        case.__name__: case for case in (bundle, idle, outbox, churn)
    }
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.footprint",
        description=__doc__,
        epilog="\n".join(f"{name:8}{case.__doc__}" for name, case in cases.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("case", nargs="?", choices=cases, help="all of them if none is given")
    parser.add_argument("--scale", type=float, default=1, help="multiplies each size and count")
    options = parser.parse_args()
    if options.scale < 0.01:
        parser.error("the least scale is 0.01")
    verdicts = []
    for name in [options.case] if options.case else cases:
        with tempfile.TemporaryDirectory(prefix="tcpcl-footprint-") as root:
            verdicts.append(cases[name](Path(root), options.scale))
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())

"""Large bundles, a link that keeps breaking, and long outboxes."""

import hashlib
import os
import time
from contextlib import closing
from pathlib import Path

from ..daemon import Daemon, isEmpty, until
from ..files import FAR_ID, caller, drain, fill, pair
from ..relay import Fault, Relay
from .verdict import GiB, MiB, verdict

_CUT_AFTER = 10_000_000
_QUICK_REDIAL = "--redial-min", "0.05", "--redial-max", "0.1"
_BACKLOGS = 100_000, 1_000_000


def bundle(root: Path, scale: float) -> bool:
    """One bundle of 8 GiB: each daemon's peak resident size."""
    size = max(int(8 * GiB * scale) // MiB, 1) * MiB
    with pair(root) as (near, far):
        took = carry(near, far, size)
        peaks = near.peakResident(), far.peakResident()
    print(f"bundle: {size // MiB:,} MiB arrived intact in {took:.1f} s")
    print(f"  peak resident: sender {peaks[0] / MiB:.1f} MiB, receiver {peaks[1] / MiB:.1f} MiB")
    return verdict("each under 100 MiB", max(peaks) < 100 * MiB)


def cuts(root: Path, scale: float) -> bool:
    """1 GiB over a link that is reset after every 10 MB: the octets carried, and peak memory."""
    size = max(int(GiB * scale) // MiB, 1) * MiB

    def plan(_: int, way: str) -> list[Fault]:
        return [Fault(_CUT_AFTER, "reset")] if way == "forth" else []

    with (
        Daemon(root / "far", "--node-id", FAR_ID) as far,
        closing(Relay(plan, far.port)) as relay,
        caller(root, relay.port, *_QUICK_REDIAL) as near,
    ):
        took = carry(near, far, size)
        peaks = near.peakResident(), far.peakResident()
        spent = near.processorSeconds(), far.processorSeconds()
    print(f"cuts: {size // MiB:,} MiB arrived intact in {took:.1f} s")
    print(f"  {relay.faults.total()} cuts; {relay.carried / size:.4f} times its size was carried")
    print(f"  processor time: sender {spent[0]:.1f} s, receiver {spent[1]:.1f} s")
    print(f"  peak resident: sender {peaks[0] / MiB:.1f} MiB, receiver {peaks[1] / MiB:.1f} MiB")
    met = relay.carried <= 1.05 * size and max(peaks) < 100 * MiB
    return verdict("at most 1.05 times, and each under 100 MiB", met)


def backlogs(root: Path, scale: float) -> bool:
    """Only writes the files of `outbox`, for a later run with the same --folder."""
    for count in (int(files * scale) for files in _BACKLOGS):
        if not (folder := root.parent / f"{count}-files").exists():
            fill(root / "files", count, 1000)
            (root / "files").rename(folder)
    return True


def outbox(root: Path, scale: float) -> bool:
    """An outbox of a million files of 1 kB against one of 100,000: the cost of a file."""
    backlogs(root, scale)
    print("outbox: microseconds a file")
    few, many = (_cost(root, int(files * scale)) for files in _BACKLOGS)
    wall, processor = many[0] / few[0], many[1] / few[1]
    print(f"  the long one ÷ the short one: wall {wall:.2f}, processor {processor:.2f}")
    return verdict("both at most 1.25", max(wall, processor) <= 1.25)


def _cost(root: Path, count: int) -> tuple[float, float]:
    """The wall seconds and both daemons' processor seconds, for each file."""
    (spools := root / str(count)).mkdir()
    drained = drain(spools, root.parent / f"{count}-files", count, 1000)
    wall = drained.seconds / count
    sender, receiver = drained.senderProcessor / count, drained.receiverProcessor / count
    print(
        f"  {count:,} files: wall {wall * 1e6:.0f}, sender's processor {sender * 1e6:.0f}, "
        f"receiver's {receiver * 1e6:.0f}; peak resident: sender {drained.senderPeak / MiB:.0f} "
        f"MiB, receiver {drained.receiverPeak / MiB:.0f} MiB",
        flush=True,
    )
    return wall, sender + receiver


def carry(near: Daemon, far: Daemon, size: int) -> float:
    """The seconds that a bundle takes from its rename. It is checked, and then deleted."""
    path, block, digest = near.outbox("far") / ".bundle", os.urandom(MiB - 8), hashlib.sha256()
    with path.open("wb") as file:
        for number in range(size // MiB):
            file.write(piece := number.to_bytes(8) + block)
            digest.update(piece)
        os.fsync(file.fileno())
    path.rename(path.with_name("bundle"))
    began = time.monotonic()
    until(lambda: isEmpty(path.parent))
    took = time.monotonic() - began
    (arrival,) = far.inbox.iterdir()
    with arrival.open("rb") as arrived:
        if hashlib.file_digest(arrived, "sha256").digest() != digest.digest():
            raise AssertionError("the bundle arrived changed")
    arrival.unlink()
    return took

"""`tcpcl send`: files to a node, each as one bundle."""

import argparse
import os
import shutil
import stat
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from typing import IO, Any

from tqdm import tqdm
from twisted.internet.defer import Deferred, DeferredSemaphore, gatherResults

from ..common.text import describeError, describePeer
from ..errors import CLAError, ConfigurationError, SessionEnded, TimedOut, TransferFailed
from ..interfaces import ICLASession
from . import dialling, report

_EXAMPLES = """\
The exit status is 0 only if every bundle was delivered. Where a peer gives no acks, "sent,
unconfirmed" counts as that, unless you give --acks required.

examples:
  tcpcl send 127.0.0.1 one.bundle two.bundle
  make-bundle | tcpcl send rover.example:4556 -
  tcpcl send --cert base.crt --key base.key --ca ca.crt --expect ipn:2.0 rover.example one.bundle
"""
_OPEN_FILES = 200


def addTo(commands: Any) -> None:
    parser = commands.add_parser(
        "send",
        help="send files as bundles",
        usage="tcpcl send [options] ADDRESS FILE...",
        description="Send files to a node, each as one bundle.",
        epilog=_EXAMPLES,
    )
    dialling.addFlags(parser, "cla")
    parser.add_argument("files", metavar="FILE", nargs="+", help="- is standard input")
    parser.add_argument("-q", "--quiet", action="store_true", help="report only what goes wrong")
    parser.set_defaults(run=_run)


class _Job:
    """One FILE argument. A pipe is copied first, since some dialects need the length up front."""

    def __init__(self, path: str, copies: ExitStack) -> None:
        self.name = "standard input" if path == "-" else path
        self._path = path
        self._copy: IO[bytes] | None = None
        try:
            with open(0 if path == "-" else path, "rb", closefd=path != "-") as file:
                status = os.fstat(file.fileno())
                self.size = status.st_size
                if path == "-" or not stat.S_ISREG(status.st_mode):
                    self._copy = copies.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
                    shutil.copyfileobj(file, self._copy)
                    self.size = self._copy.tell()
                    self._copy.seek(0)
                self.start = (self._copy or file).read(3)
        except OSError as error:
            what = f"copy {self.name} to a temporary file" if self._copy else f"read {self.name}"
            raise ConfigurationError(f"cannot {what}: {describeError(error)}") from None
        if not self.size:
            raise ConfigurationError(f"{self.name} is empty, and a bundle cannot be")

    @property
    def looksLikeBundle(self) -> bool:
        """Version 6 begins with its number; version 7 with two CBOR arrays and then its number."""
        start = self.start.ljust(3)
        return start[0] == 6 or (start[0] == 0x9F and 0x88 <= start[1] <= 0x8B and start[2] == 7)

    def open(self) -> IO[bytes]:
        if self._copy:
            self._copy.seek(0)
        return self._copy or open(self._path, "rb")


def _run(options: argparse.Namespace) -> int:
    with ExitStack() as copies:
        jobs = [_Job(path, copies) for path in options.files]
        if odd := [job.name for job in jobs if not job.looksLikeBundle]:
            others = f" (nor do {len(odd) - 1} more)" if odd[1:] else ""
            report.warn(
                f"warning: {odd[0]} does not look like a bundle{others}: an agent will drop it"
            )
        return dialling.run(partial(_sendAll, options, jobs))


async def _sendAll(options: argparse.Namespace, jobs: list[_Job], reactor: Any) -> int:
    caller = dialling.Caller(reactor, options)
    try:
        session = await caller.cla.connect(options.address)
    except SessionEnded as problem:
        raise CLAError(f"{options.address}: {caller.explain(problem)}") from None
    reactor.addSystemEventTrigger("before", "shutdown", _abort, session)
    total = sum(job.size for job in jobs)
    hidden = True if options.quiet else None
    with tqdm(total=total, unit="B", unit_scale=True, leave=False, disable=hidden) as bar:
        slots = DeferredSemaphore(_OPEN_FILES)
        results: list[Deferred[bool]] = []
        for job in jobs:
            await slots.acquire()
            results.append(
                Deferred.fromCoroutine(_sendOne(session, job, bar, slots, options.quiet))
            )
        delivered = await gatherResults(results)
    ending = await session.terminate()
    if isinstance(ending, TimedOut) and not session.parameters.acks:
        raise CLAError(f"{options.address}: {ending}")
    return 0 if all(delivered) else 1


async def _sendOne(
    session: ICLASession, job: _Job, bar: "tqdm[Any]", slots: DeferredSemaphore, quiet: bool
) -> bool:
    shown = 0

    def progress(done: int, length: int) -> None:
        nonlocal shown
        bar.update(done - shown)
        shown = done

    try:
        with job.open() as file:
            delivery = await session.send(file, progress=progress)
    except (TransferFailed, OSError) as error:
        report.warn(f"{job.name} was not delivered: {describeError(error)}")
        return False
    finally:
        slots.release()
    if not quiet:
        outcome = "delivered" if delivery.confirmed else "sent, unconfirmed,"
        peer = describePeer(session.peer)
        line = f"{job.name}: {delivery.length} octets {outcome} to {peer} over {session.dialect}"
        report.tell(line, sys.stdout)
    return True


def _abort(session: ICLASession) -> None:
    """Have each file that was cut short named, and do not wait for the peer."""
    session.abort()

"""Real daemons on file systems that do not behave as ext4 does."""

import os
import shutil
import time
from pathlib import Path

from twisted.trial.unittest import SkipTest

from tests.support.effort import longRun
from tests.support.octets import V4
from tests.support.processes import TWISTD, run, tcpcl
from tests.support.sockets import call

from .mounts import TMPFS, MountedCase, mounting
from .peers import greet
from .rig import contents, names
from .tracing import TracedCase

_OVERLAID = (
    'mkdir "$0/low" "$0/up" "$0/work" && '
    'mount -t overlay -o "lowerdir=$0/low,upperdir=$0/up,workdir=$0/work" overlay "$0"'
)
OVERLAY = f"{TMPFS} && {_OVERLAID}"
THIN_DISK = (
    'mkdir -p "$0.pool" && mount -t tmpfs -o size=80m tmpfs "$0.pool" && '
    'mkfs.ext4 -qF -b 4096 "$0.pool/image" 64M && fallocate -l 64M "$0.pool/image" && '
    'mount -o loop,noinit_itable "$0.pool/image" "$0" && fstrim "$0"'
)
"""Its free blocks are holes in the image, so writes to them fail while the pool is full."""
EXFAT = (
    'truncate -s 64M "$0.image" && mkfs.exfat "$0.image" > /dev/null && '
    '(mount -t exfat -o loop "$0.image" "$0" || mount -t exfat-fuse -o loop "$0.image" "$0")'
)


def enlarge(folder):
    """ext4 turns read-only if it cannot write a folder's new block, but it keeps the old ones."""
    paths = [folder / f".{n:0200}" for n in range(1500)]
    for step in Path.touch, Path.unlink:
        for path in paths:
            step(path)
    run("sync", "--file-system", folder, check=True)


def readFromTheDisk(path):
    """The cache still shows what was written, after the disk has failed to take it."""
    with path.open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return file.read()


class Syncing(MountedCase, TracedCase):
    def syncsOfAFlood(self, script):
        strace = "strace", "-D", "-f", "-qq", "-o", self.trace, "--trace=fsync,syncfs"
        daemon = self.mounted(script=script, before=strace)
        line = greet(call(self, daemon.ports[0]))
        line.say(*(V4.segment(n, b"one") for n in range(200)))
        line.expect(*(V4.ack(n, 3) for n in range(200)))
        daemon.stop()
        trace = self.trace.read_text()
        return "syncfs(" in trace, trace.count("fsync(") > 200

    def test_overlayGetsAnFsyncForEachFile(self):
        self.assertEqual(self.syncsOfAFlood(OVERLAY), (False, True))

    @longRun
    def test_whileTheSameFloodUnderItSharesOneCall(self):
        self.assertEqual(self.syncsOfAFlood(TMPFS), (True, False))


@longRun
class FailingDisk(MountedCase):
    def test_nothingThatWasAcknowledgedOnOverlayIsDamaged(self):
        far = self.mounted(script=f"{THIN_DISK} && {_OVERLAID}", asRoot=True)
        (outbox := self.folder / "near/outbox/far").mkdir(parents=True)
        bundles = {os.urandom(10_000) for _ in range(1000)}
        for n, bundle in enumerate(bundles):
            (outbox / str(n)).write_bytes(bundle)
        enlarge(far.spool / "inbox"), enlarge(far.spool / "partial")
        pool = far.spool.with_suffix(".pool")
        (pool / "filler").write_bytes(bytes(shutil.disk_usage(pool).free - 2**21))

        # The file of receipts would grow, and need such a new block too.
        near = self.daemon("near", "--peer", f"far={far.address},resume=off")
        near.until(lambda: not shutil.disk_usage(pool).free)
        time.sleep(5)
        (pool / "filler").unlink()
        near.emptied("far")
        stored = [readFromTheDisk(path) for path in far.inbox()]
        self.assertEqual((len(bundles.difference(stored)), len(stored)), (0, len(bundles)))
        self.assertIn("cannot write to inbox", far.log)


@longRun
class ExFAT(MountedCase):
    def test_bundlesMoveBothWaysAndStatusSaysWhatItNeeds(self):
        peer = "near,expect=ipn:1.0,trust-unauthenticated"
        far = self.mounted("--peer", peer, script=EXFAT, asRoot=True)
        near = self.daemon("near", "--node-id", "ipn:1.0", "--peer", f"far={far.address}")
        bundles = [os.urandom(size) for size in (*range(1, 30), 3 * 2**20)]
        for sender, name, receiver in (near, "far", far), (far, "near", near):
            for n, bundle in enumerate(bundles):
                sender.post(name, str(n), bundle)
            sender.emptied(name)
            self.assertTrue(sorted(contents(receiver.spool / "inbox"), key=len) == bundles)
        self.assertEqual(names(far.spool / "failed"), [])
        self.assertIn("cannot hold a socket", far.log)
        self.assertIn("cannot hold a socket", tcpcl("status", "--spool", far.spool).stderr)


class Renaming(MountedCase):
    @longRun
    def test_inboxThatIsASubvolumeStopsTheStart(self):
        if not shutil.which("mkfs.btrfs"):
            raise SkipTest("mkfs.btrfs is missing")
        script = (
            'truncate -s 128M "$0.image" && mkfs.btrfs -qf "$0.image" && '
            'mount -o loop "$0.image" "$0" && btrfs -q subvolume create "$0/inbox"'
        )
        words = mounting(self.folder / "node", script, asRoot=True)
        result = run(*words, *TWISTD, "--spool", "node", "--listen", "127.0.0.1:0", cwd=self.folder)
        self.assertEqual(result.returncode, 1)
        self.assertIn("inbox is on another mount or subvolume", result.stderr)

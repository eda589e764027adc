"""A real daemon, and a user who removes, renames and links the files that it is sending."""

import os
import signal
import sys
import time
from pathlib import Path
from socket import MSG_PEEK, MSG_WAITALL
from unittest import skipUnless

from tests.support.effort import effort
from tests.support.octets import END, V4, uint
from tests.support.processes import ProcessCase
from tests.support.sockets import Listener, call

from .peers import accept, greet, greetResuming, number, readBundle, readKey, readSegment
from .rig import SpoolCase, names
from .test_overwriting import copyKeepingTimes

LARGE = 3 * 2**20
_NO_LEASES = """
import fcntl

def neverGranting(descriptor, command, *arguments, real=fcntl.fcntl):
    if command == fcntl.F_SETLEASE:
        raise BlockingIOError(11, "as NFS answers without a delegation")
    return real(descriptor, command, *arguments)

fcntl.fcntl = neverGranting
"""
REDIAL = "--redial-min", "0.05", "--redial-max", "0.05"


@skipUnless(sys.platform == "linux", "only Linux has leases and inotify")
class HandlingCase(ProcessCase):
    def setUp(self):
        super().setUp()
        self.far, self.other = Listener(self), Listener(self)
        self.start()

    def start(self, *flags):
        peers = "--peer", f"far={self.far.address}", "--peer", f"other={self.other.address}"
        self.node = self.daemon("node", *peers, *REDIAL, *flags)
        self.outbox = self.node.outbox("far")

    def noticed(self):
        """By the time it reports a folder that came later, the daemon has seen what we did."""
        self._marks = getattr(self, "_marks", 0) + 1
        (mark := self.outbox / f"mark{self._marks}").mkdir()
        self.node.logs(f"mark{self._marks}: not sent")
        mark.rmdir()

    def finish(self, line, flags, transfer, sent):
        """Take the rest of a transfer, and give all of its octets."""
        while True:
            line.say(V4.ack(transfer, len(sent), flags))
            if flags & END:
                return sent
            flags, _, more = readSegment(line)
            sent += more

    def assertNothingElseComes(self, line):
        self.node.post("far", "last", b"last")
        self.assertEqual(accept(line), [b"last"])
        self.node.emptied("far")


class Removing(HandlingCase):
    def test_transferStopsAndTheSessionGoesOn(self):
        line = greetResuming(self.far.accept())
        path = self.node.post("far", "a", bytes(LARGE))
        begun = readSegment(line)
        path.unlink()
        self.node.logs("outbox/far/a: its transfer is stopped, since it was removed")
        self.assertLess(len(self.finish(line, *begun)), LARGE // 2)
        self.assertNothingElseComes(line)
        self.assertNotIn("sent outbox/far/a", self.node.log)

    def test_withAnyOtherPeerTheSessionHasToEnd(self):
        line = greet(self.far.accept())
        path = self.node.post("far", "a", bytes(LARGE))
        readSegment(line)
        path.unlink()
        self.node.logs("its transfer is stopped")
        line.say(V4.term(reply=True))
        self.assertLess(len(line.rest()), LARGE // 2)
        line.socket.close()
        self.assertNothingElseComes(greet(self.far.accept()))


class Urgent(HandlingCase):
    def test_filesGoBackToBack(self):
        self.node.kill()
        self.far = Listener(self)
        self.start("--urgent", "*.alarm")
        line = greetResuming(self.far.accept())
        self.node.post("far", "large", bytes(4 * LARGE))
        begun = readSegment(line)
        for n in range(6):
            self.node.post("far", f"{n}.alarm", b"!" * 1_500_000)
        self.noticed()
        self.finish(line, *begun)
        self.assertEqual([bundle[:1] for bundle in accept(line, 7)], [b"!"] * 6 + [b"\0"])
        self.assertNotIn("broke after", self.node.log)


class Renaming(HandlingCase):
    def test_largeFileUnderWayGoesOnOnce(self):
        line = greet(self.far.accept())
        path = self.node.post("far", "a", bundle := os.urandom(LARGE))
        begun = readSegment(line)
        path.rename(self.outbox / "b")
        self.assertTrue(self.finish(line, *begun) == bundle)
        self.assertNothingElseComes(line)

    def test_smallFilesThatAwaitTheirAcksMaySwapNames(self):
        line = greet(self.far.accept())
        a, b = self.node.post("far", "a", b"one"), self.node.post("far", "b", b"two")
        acks = [readBundle(line)[2] for _ in range(2)]
        a.rename(self.outbox / "c")
        b.rename(a)
        line.say(*acks)
        self.assertNothingElseComes(line)

    def test_smallFileMayBeRenamedFasterThanTheDaemonLooks(self):
        line = greet(self.far.accept())
        path = self.node.post("far", "a", b"one")
        _, _, ack = readBundle(line)
        for n in range(20):
            path = path.rename(self.outbox / str(n))
            time.sleep(n * 50e-6)
        line.say(ack)
        self.assertNothingElseComes(line)

    def halfSent(self):
        """A large file's path and key."""
        line = greetResuming(self.far.accept())
        path = self.node.post("far", "a", bytes(LARGE))
        key, _ = self.offered(line)
        line.socket.close()
        self.node.logs("broke after")
        return path, key

    def offered(self, line, after=0):
        """The key and the offset of the transfer that follows the one with that ID."""
        while line.socket.recv(10, MSG_PEEK | MSG_WAITALL)[2:] == uint(after, 8):
            readSegment(line)
        line.read(10)
        item = line.read(number(line, 4))
        return item[5:21], int.from_bytes(item[29:37])

    def resumingWith(self, key):
        return greetResuming(self.far.accept(), kept=key + uint(1000, 8))

    def test_halfSentFileGoesOn(self):
        path, key = self.halfSent()
        path.rename(self.outbox / "b")
        self.noticed()
        self.assertEqual(self.offered(self.resumingWith(key)), (key, 1000))

    def test_alsoAfterARefusalForWantOfRoom(self):
        path, key = self.halfSent()
        line = self.resumingWith(key)
        self.assertEqual(self.offered(line), (key, 1000))
        self.refuse(line, 2)
        path.rename(self.outbox / "b")
        self.assertEqual(self.offered(line, after=1), (key, 1000))

    def refuse(self, line, code):
        line.read(number(line, 8))
        line.say(V4.refuse(1, code))

    def renamedWhileStopped(self):
        path, key = self.halfSent()
        self.node.kill()
        path.rename(self.outbox / "b")
        self.far = Listener(self)
        self.start()
        return key

    def test_alsoIfTheDaemonWasStopped(self):
        key = self.renamedWhileStopped()
        self.assertEqual(self.offered(self.resumingWith(key)), (key, 1000))

    def test_butThenItMayHaveBeenRewrittenSoCompletedIsNotBelieved(self):
        key = self.renamedWhileStopped()
        line = greetResuming(self.far.accept())
        self.assertEqual(self.offered(line), (key, 0))
        self.refuse(line, 1)
        self.assertNotEqual(self.offered(line, after=1)[0], key)
        self.assertEqual(names(self.outbox), ["b"])


class Linking(HandlingCase):
    def test_linkIntoASecondOutboxRepeatsNothing(self):
        line, second = greet(self.far.accept()), greet(self.other.accept())
        for bundle in b"small", os.urandom(LARGE):
            path = self.node.post("far", "a", bundle)
            begun = readSegment(line)
            (self.node.outbox("other") / "a").hardlink_to(path)
            self.assertTrue(accept(second) == [bundle])
            self.node.emptied("other")
            self.assertTrue(self.finish(line, *begun) == bundle)
            self.assertNothingElseComes(line)

    def test_rewriteThroughAnotherNameIsNoRepeat(self):
        original, line = self.folder / "original", greetResuming(self.far.accept())
        for name, size in ("small", 3), ("large", LARGE):
            original.write_bytes(bytes(size))
            (self.outbox / name).hardlink_to(original)
            key = self.keyOf(line)
            line.socket.close()
            self.node.logs(f"{name}: the transfer .* broke")
            copyKeepingTimes(bytes(size - 1) + b"!", original)
            original.unlink()
            line = greetResuming(self.far.accept())
            self.assertNotEqual(self.keyOf(line), key)
            line.say(V4.refuse(1, 1))
            self.node.emptied("far")
            line.socket.close()
            line = greetResuming(self.far.accept())

    def test_norIsALookalikeThatGetsTheInodeOfARemovedFile(self):
        line = greetResuming(self.far.accept())
        path = self.node.post("far", "a", bytes(LARGE))
        key, before = self.keyOf(line), path.stat()
        line.socket.close()
        self.node.logs("a: the transfer .* broke")
        os.kill(self.node.process.pid, signal.SIGSTOP)
        path.unlink()
        path.write_bytes(b"!" * LARGE)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        os.kill(self.node.process.pid, signal.SIGCONT)
        if path.stat().st_ino != before.st_ino:
            self.skipTest("the file system did not use the inode again")
        self.assertNotEqual(self.keyOf(greetResuming(self.far.accept())), key)

    def keyOf(self, line):
        return line.read(14 + 21)[19:]

    def test_linkThatGoesLeavesTheKey(self):
        original, line = self.folder / "original", greetResuming(self.far.accept())
        original.write_bytes(b"one")
        (self.outbox / "a").hardlink_to(original)
        _, key, _ = readKey(line)
        original.unlink()
        line.socket.close()
        self.assertEqual(readKey(greetResuming(self.far.accept()))[1], key)

    def test_olderFileOfTheSameNameGoesWhenTheOutboxIsRepointed(self):
        line = greet(self.far.accept())
        (older := self.folder / "older").mkdir()
        (older / "a").write_bytes(b"older")
        self.assertNothingElseComes(line)
        self.node.post("far", "a", b"newer")
        _, _, ack = readBundle(line)
        self.outbox.rename(self.folder / "newer")
        self.outbox.symlink_to(older)
        line.say(ack)
        self.assertEqual(accept(line), [b"older"])

    def test_outboxThatIsALinkMayBeRepointed(self):
        line = greet(self.far.accept())
        self.outbox.rmdir()
        for name in "one", "two":
            (self.folder / name).mkdir()
            (self.folder / name / "a").write_text(name)
            (self.folder / "link").symlink_to(self.folder / name)
            (self.folder / "link").rename(self.outbox)
            self.assertEqual(accept(line), [name.encode()])
            self.node.emptied("far")
            self.assertNothingElseComes(line)


@skipUnless(sys.platform == "linux", "only Linux has inotify")
class Watches(ProcessCase):
    def test_peerThatIsRenamedLeavesNoneBehind(self):
        def configure(name):
            config.write_text(f'[peer.{name}]\nexpect = "ipn:2.0"\n')

        def watches():
            descriptors = Path(f"/proc/{node.process.pid}/fdinfo").iterdir()
            return sum(path.read_text().count("inotify wd:") for path in descriptors)

        config = self.folder / "node.toml"
        configure("peer0")
        node = self.daemon("node", "--config", config)
        before = watches()
        for n in range(1, effort(9, 151)):
            configure(f"peer{n}")
            node.process.send_signal(signal.SIGHUP)
            node.until(node.outbox(f"peer{n}").exists)
        node.until(lambda: watches() == before)


class Forwarding(ProcessCase):
    def test_bundleDoesNotOvertakeAFileThatWasJustQueued(self):
        far = Listener(self)
        flags = "--peer", f"far={far.address}", *REDIAL
        node = self.daemon("node", *flags, listen="127.0.0.1:0,forward=far")
        near = greet(call(self, node.ports[0]), b"ipn:3.0")
        for transfer in range(5):
            line = greet(far.accept())
            node.post("far", "a", b"queued")
            near.say(V4.segment(transfer, b"forwarded"))
            self.assertEqual(accept(line, 2), [b"queued", b"forwarded"])
            node.emptied("far")
            line.socket.close()


@skipUnless(sys.platform == "linux", "only Linux has leases")
class WithoutLeases(ProcessCase):
    def test_filesGoOnceTheyHaveSettled(self):
        (self.folder / "sitecustomize.py").write_text(_NO_LEASES)
        far, env = Listener(self), {**os.environ, "PYTHONPATH": str(self.folder)}
        node = self.daemon("node", "--peer", f"far={far.address},settle=0.1", env=env)
        line = greet(far.accept())
        queued = node.post("far", "a", b"one").stat().st_ctime
        self.assertEqual(accept(line), [b"one"])
        self.assertGreaterEqual(time.time() - queued, 1)
        node.emptied("far")


class WithoutInotify(SpoolCase):
    def setUp(self):
        super().setUp()
        self.dialler()
        self.line = greet(self.dialled())

    def test_renameBeforeTheAckRepeatsNothing(self):
        self.post({"a": b"one"})
        (self.outbox / "a").rename(self.outbox / "b")
        self.assertEqual(accept(self.line), [b"one"])
        self.network.wait(5)
        self.assertEqual((self.line.rest(), names(self.outbox)), (b"", []))

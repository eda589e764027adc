"""on-arrival: a command for the bundles in the inbox."""

import contextlib
import errno
import tempfile
from pathlib import Path
from urllib.request import urlopen

from twisted.internet import reactor
from twisted.internet.defer import Deferred
from twisted.internet.task import Clock, deferLater
from twisted.logger import formatEvent, globalLogPublisher
from twisted.trial.unittest import TestCase

from tcpcl_tw.daemon import arrivals, failures, hook
from tcpcl_tw.settings.table import Settings
from tcpcl_tw.spool.layout import Spool
from tests.integration.bundles.case import CommandCase
from tests.support.octets import V4
from tests.support.processes import PATIENCE

# It notes its arguments, and then waits for as long as there is a file called hold.
SCRIPT = """#!/bin/sh
echo "$@" >> started
while [ -e hold ]; do sleep 0.05; done
"""


class Commands(CommandCase):
    def start(self, *flags, script=SCRIPT):
        self.write("hook", script).chmod(0o755)
        return self.daemon("spool", "--on-arrival", "./hook '$HOME; x'", *flags)

    def deliver(self, daemon, count):
        line = self.visit(daemon)
        for transfer in range(count):
            line.say(V4.segment(transfer, b"abc"))
            line.expect(V4.ack(transfer, 3))
        line.socket.close()

    def started(self, daemon, count):
        record = self.folder / "started"
        daemon.until(lambda: record.exists() and record.read_text().count("\n") >= count)
        return sorted(record.read_text().splitlines())

    def test_slowOnesHoldUpNoAckAndRunAgainAfterAStop(self):
        hold = self.write("hold")
        daemon = self.start("--on-arrival-jobs=2")
        self.deliver(daemon, 5)
        expected = [f"$HOME; x {path}" for path in daemon.inbox()]
        self.assertEqual(self.started(daemon, 2), expected[:2])
        self.assertEqual(daemon.status()["on_arrival"], {"running": 2, "waiting": 3, "failed": 0})
        daemon.stop()

        hold.unlink()
        daemon = self.start()
        self.assertEqual(self.started(daemon, 7), sorted(expected + expected[:2]))
        daemon.stop()

        daemon = self.start()
        self.deliver(daemon, 1)
        last = f"$HOME; x {daemon.inbox()[-1]}"
        self.assertEqual(self.started(daemon, 8), sorted([*expected, *expected[:2], last]))

    def test_oneThatIsStoppedWithTheDaemonRunsAgain(self):
        daemon = self.start(script=f"{SCRIPT}kill -TERM $$")
        self.deliver(daemon, 1)
        daemon.logs("got signal 15")
        daemon.stop()
        self.assertEqual(len(set(self.started(self.start(), 2))), 1)

    def test_failingOneIsLoggedAndShownAndCanBeRunAgain(self):
        daemon = self.start(
            "--metrics=127.0.0.1:0", script="#!/bin/sh\nprintf 'no \\033[2Jway\\n' >&2; exit 3"
        )
        self.deliver(daemon, 1)
        daemon.logs(r"on-arrival for inbox/\S+ ended with status 3: no \\x1b\[2Jway")
        self.assertEqual(daemon.received(1), [b"abc"])
        self.assertHarmless(daemon.log)
        self.assertIn("0 running, 0 waiting, 1 failed", self.succeed("status").stdout)
        with urlopen(daemon.logs(r"metrics on (\S+)")[1], timeout=PATIENCE) as metrics:
            self.assertIn(b"\ntcpcl_on_arrival_failed 1.0\n", metrics.read())
        self.write("hook", SCRIPT)
        self.assertIn("runs again for 1 bundle\n", self.succeed("inbox", "retry").stdout)
        daemon.until(lambda: "0 running, 0 waiting, 0 failed" in self.succeed("status").stdout)
        self.assertEqual(self.started(daemon, 1), [f"$HOME; x {daemon.inbox()[0]}"])

    def test_checkWantsAProgram(self):
        self.assertIn("absent is no program", self.verdict("--on-arrival=absent -x"))
        self.assertIn("No closing quotation", self.verdict("--on-arrival=true 'x"))

    def test_programIsRelativeToTheFile(self):
        config = self.write("etc/node.toml", 'on-arrival = ["bin/hook", "a b"]')
        command = self.plan("--config", config).settings.onArrival
        self.assertEqual(command, (f"{self.folder}/etc/bin/hook", "a b"))


def nameOf(number):
    return f"20310405T060708.{number:06}Z-beef-anonymous.bundle"


class InThisProcess(TestCase):
    """The commands are real, and the daemon's part is played by the test."""

    timeout = PATIENCE

    def setUp(self):
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.folder, self.log = Path(folder.name), []
        self.spool = Spool(self.folder)
        self.spool.inbox.mkdir()
        self.program = self.folder / "program"
        self.patch(failures, "_REVIEW_INTERVAL", 0.01)
        globalLogPublisher.addObserver(observer := lambda e: self.log.append(formatEvent(e)))
        self.addCleanup(globalLogPublisher.removeObserver, observer)

    def install(self, script=""):
        """It first notes its arguments."""
        self.program.unlink(missing_ok=True)
        self.program.write_text(f'#!/bin/sh\ncd {self.folder}\necho "$@" >> started\n{script}\n')
        self.program.chmod(0o755)

    def start(self, **settings):
        self.commands = commands = arrivals.Arrivals(reactor, self.spool)
        self.addCleanup(lambda: Deferred.fromCoroutine(commands.stop()))
        commands.configure(Settings(onArrival=(str(self.program),), onArrivalJobs=1, **settings))

    def arrive(self, *numbers):
        for name in map(nameOf, numbers):
            (self.spool.inbox / name).touch()
            self.commands.add(name)

    def batches(self):
        record = self.folder / "started"
        lines = record.read_text().splitlines() if record.exists() else []
        return [[int(Path(path).name[16:22]) for path in line.split()] for line in lines]

    async def until(self, condition):
        while not condition():
            await deferLater(reactor, 0.01)

    async def settled(self, commands, failed=0):
        """The batches, once so many commands have run and nothing more is due."""
        rest = {"running": 0, "waiting": 0, "failed": failed}
        await self.until(
            lambda: len(self.batches()) >= commands and self.commands.describe() == rest
        )
        self.assertIsNone(self.commands.problem)
        return self.batches()

    async def test_aLoneBundleGoesAtOnceAndOthersTogetherInTheirOrder(self):
        self.install()
        self.start(onArrivalBatch=4)
        self.arrive(*range(7))
        self.assertEqual(await self.settled(3), [[0], [1, 2, 3, 4], [5, 6]])

    async def test_aBatchFitsIntoTheSystemsLimitOnArguments(self):
        self.patch(arrivals, "_ARGUMENT_OCTETS", 2 * len(bytes(self.spool.inbox / nameOf(0))))
        self.install()
        self.start(onArrivalBatch=100)
        self.arrive(*range(5))
        self.assertEqual(await self.settled(3), [[0], [1, 2], [3, 4]])

    async def test_thoseBeyondTheMemoryAreFoundInTheInbox(self):
        self.patch(arrivals, "_NAMES_IN_MEMORY", 3)
        (self.spool.inbox / nameOf(0)).touch()
        self.install()
        self.start()
        self.arrive(*range(1, 12))
        self.assertEqual(self.commands.describe()["waiting"], 3)
        self.assertEqual(await self.settled(11), [[number] for number in range(1, 12)])

    async def test_noneIsPassedOverWhileTheInboxCannotBeListed(self):
        def exhausted(path):
            patch.restore()
            raise OSError(errno.EMFILE, "Too many open files")

        self.patch(arrivals, "_NAMES_IN_MEMORY", 1)
        self.patch(arrivals, "_FIRST_PAUSE", 0.01)
        self.install()
        self.start()
        patch = self.patch(arrivals.os, "scandir", exhausted)
        self.arrive(0, 1, 2)
        self.assertEqual(await self.settled(3), [[0], [1], [2]])
        self.assertIn("cannot list the inbox: Too many open files", "".join(self.log))

    async def test_aStrangeFileInTheInboxHidesNothingAfterACrash(self):
        (self.spool.inbox / "7.bundle").touch()
        self.install()
        self.start()
        await self.commands.stop()
        (self.spool.inbox / nameOf(1)).touch()
        self.start()
        self.assertEqual((await self.settled(1), self.log), ([[1]], []))

    async def test_aRecordThatAnEarlierReleaseSpoiltInThatWay(self):
        (self.folder / "on-arrival").write_text('{"started": "7.bundle", "unfinished": []}')
        (self.spool.inbox / nameOf(1)).touch()
        self.install()
        self.start()
        self.assertEqual(await self.settled(1), [[1]])

    async def test_aProgramThatCannotStartIsTriedAgain(self):
        self.patch(arrivals, "_FIRST_PAUSE", 0.01)
        self.start(onArrivalBatch=2)
        self.arrive(0, 1, 2)
        self.assertIn("no program that can run", self.commands.problem)
        self.program.write_text("#!/no/such/interpreter\n")
        self.program.chmod(0o755)
        await self.until(lambda: "No such file" in self.commands.problem)
        self.install()
        self.assertEqual(await self.settled(2), [[0, 1], [2]])
        self.assertEqual(sum("trying again" in line for line in self.log), 2)

    async def test_failuresShowAcrossARestartUntilTheyAreDealtWith(self):
        self.install('rm "$1"; exit 1')
        self.start(onArrivalBatch=9)
        self.arrive(*range(5))
        await self.settled(2, failed=3)
        await self.commands.stop()
        self.start(onArrivalBatch=9)
        self.assertEqual(self.commands.describe()["failed"], 3)
        (self.spool.inbox / nameOf(3)).unlink()
        await self.settled(2, failed=2)
        self.install()
        self.assertEqual([self.commands.retry(), self.commands.retry()], [2, 0])
        self.assertEqual(await self.settled(3), [[0], [1, 2, 3, 4], [2, 4]])

    async def test_oneThatHangsIsEndedWithWhatItStarted(self):
        clock = Clock()
        self.patch(arrivals, "monotonicClock", lambda _: clock)
        self.install("trap '' TERM; sleep 100 & echo $! > pid.new; mv pid.new pid; wait")
        self.start(onArrivalTimeout=30)
        self.arrive(0)
        await self.until((self.folder / "pid").exists)
        child = Path(f"/proc/{int((self.folder / 'pid').read_text())}/cmdline")
        self.install()
        self.arrive(1)
        clock.pump([30, hook.GRACE])
        self.assertEqual(await self.settled(2, failed=1), [[0], [1]])
        self.assertIn("was ended after 30 s", self.log[-1])
        with contextlib.suppress(OSError):
            await self.until(lambda: not child.read_bytes())

    async def test_aStubbornChildIsKilledThoughTheCommandHasEnded(self):
        clock = Clock()
        self.patch(arrivals, "monotonicClock", lambda _: clock)
        stubborn = "trap '' TERM; echo \\$\\$ > pid.new; mv pid.new pid; exec sleep 300"
        self.install(f'sh -c "{stubborn}" > /dev/null 2>&1 & wait')
        self.start(onArrivalTimeout=30)
        self.arrive(0)
        await self.until((self.folder / "pid").exists)
        child = Path(f"/proc/{int((self.folder / 'pid').read_text())}/cmdline")
        clock.advance(30)
        await self.settled(1, failed=1)
        self.assertTrue(child.exists())
        clock.advance(hook.GRACE)
        with contextlib.suppress(OSError):
            await self.until(lambda: not child.read_bytes())

    async def test_warningsOfOneThatSucceedsAreLogged(self):
        self.install("echo chatter; echo 'a became a.1' >&2")
        self.start()
        self.arrive(0)
        await self.settled(1)
        self.assertEqual(self.log, ["on-arrival says: a became a.1"])

"""`tcpcl status` on a large node."""

from pathlib import Path
from unittest import skipUnless

from tests.support.effort import longRun
from tests.support.processes import ProcessCase


def reactorSeconds(daemon):
    """The processor time of its main thread, which a busy machine does not stretch."""
    return int(Path(f"/proc/{daemon.process.pid}/schedstat").read_text().split()[0]) / 1e9


@longRun
@skipUnless(Path("/proc/self/schedstat").exists(), "the kernel does not tell a thread's time")
class ManyPeers(ProcessCase):
    def test_statusDoesNotStopTheReactor(self):
        (failed := self.folder / "node/failed").mkdir(parents=True)
        for n in range(2000):
            (failed / f"peer{n % 500}-{n}").touch()
            (failed / f"peer{n % 500}-{n}.reason").touch()
        peers = [f"--peer=peer{n},expect=ipn:{n + 2}.0" for n in range(500)]
        daemon = self.daemon("node", *peers)
        daemon.status()  # The work of the start is over once it answers.
        before = reactorSeconds(daemon)
        status = daemon.status()
        self.assertLess(reactorSeconds(daemon) - before, 0.3)
        self.assertEqual([peer["failed"] for peer in status["peers"]], [4] * 500)

"""Gives a daemon a file system of its own, in a mount namespace that ends with it."""

import shutil
from pathlib import Path

from twisted.trial.unittest import SkipTest

from tests.support.processes import TWISTD, ProcessCase, run

_TAKING_ITS_HELPERS_ALONG = ["--pid", "--kill-child", "--mount-proc"]
"""A FUSE server would outlive the command, and keep its mount and its loop device."""
TMPFS = 'mount -t tmpfs -o size=8m tmpfs "$0"'


def mounting(folder, script=TMPFS, asRoot=False):
    """The words that run a command once the script has mounted something on that folder, $0."""
    folder.mkdir(parents=True)
    who = _TAKING_ITS_HELPERS_ALONG if asRoot else ["--map-root-user"]
    words = ["unshare", *who, "--mount", "sh", "-c", f'{script} && exec "$@"', folder]
    if shutil.which("unshare") and run(*words, "true").returncode == 0:
        return words
    raise SkipTest(f"this is not possible here: {script}")


class MountedCase(ProcessCase):
    def mounted(self, *flags, script=TMPFS, asRoot=False, before=(), **how):
        """A daemon whose spool is such a mount. Its `spool` leads there from outside."""
        words = [*mounting(self.folder / "node", script, asRoot), *before, *TWISTD]
        daemon = self.daemon("node", *flags, twistd=words, **how)
        daemon.spool = Path(f"/proc/{daemon.process.pid}/root{daemon.spool}")
        return daemon

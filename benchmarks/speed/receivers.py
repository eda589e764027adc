"""The receiving end of hardy's and of dtn7-rs's own v4, with default settings.

Neither has a program that only sends. So `feeder` sends, and the agent is given what it drops
soonest. No link with their v4 at both ends can be faster or cheaper than this.
"""

import json
import shutil
import subprocess
from pathlib import Path

from .isolation import inOwnNetwork, whenListening
from .meter import Run, Sample
from .pair import Ends, running, watch

_PORT = 4556


def hasHardy() -> bool:
    return bool(shutil.which("hardy-bpa-server"))


def hasDtn7() -> bool:
    return bool(shutil.which("dtnd"))


@inOwnNetwork
def hardy(run: Run, root: Path) -> Sample:
    """It acknowledges what is no bundle, and drops it after a look at its first octet."""
    configuration = {
        "node-ids": ["ipn:2.0"],
        "storage": {"metadata": {"type": "memory"}, "bundle": {"type": "memory"}},
        "clas": [{"name": "v4", "type": "tcpclv4", "address": f"127.0.0.1:{_PORT}"}],
    }
    (root / "hardy.json").write_text(json.dumps(configuration))
    return _feed(["hardy-bpa-server", "-c", "hardy.json"], "sendZeros", run, root)


@inOwnNetwork
def dtn7(run: Run, root: Path) -> Sample:
    """It refuses what is no bundle, so it gets one bundle, which it parses and drops as known."""
    command = ["dtnd", "--nodeid", "2", "--disable_nd", "--cla", f"tcp:port={_PORT}"]
    return _feed(command, "sendBundles", run, root)


def _feed(command: list[str], role: str, run: Run, root: Path) -> Sample:
    quiet = subprocess.DEVNULL
    with running(command, cwd=root, stdout=quiet, stderr=quiet) as agent, Ends(run) as ends:
        whenListening(_PORT)
        return watch(ends.start("feeder", role, _PORT), agent.pid)

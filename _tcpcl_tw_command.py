"""Where the `tcpcl` command begins. It stands outside `tcpcl_tw`, which is slow to import."""

import signal
import sys


def main() -> int:
    if sys.argv[1:2] == ["daemon"]:
        # A reload that comes this early waits for `takeOverProcess`, and does not kill us.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    import tcpcl_tw.cli.main

    return tcpcl_tw.cli.main.main()

"""Two daemons prove their Node IDs to each other over TLS, and one bundle crosses.

Everything happens on loopback and in a temporary folder. Run it with `make demo`.
"""

import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

BIN = Path(sys.executable).parent
BUNDLE = b"Hello from the rover. To a convergence layer, a bundle is only octets."


def tcpcl(folder, command):
    print(f"$ tcpcl {command}")
    subprocess.run([BIN / "tcpcl", *command.split()], cwd=folder, check=True, capture_output=True)


@contextmanager
def daemon(folder, name, flags):
    """Gives a function that waits for a line of the daemon's log, and shows it."""
    flags = f"--spool {name} --cert {name}.crt --key {name}.key --ca ca.crt {flags}"
    print(f"$ twistd -n tcpcl {flags}")
    log = folder / f"{name}.log"
    with log.open("w") as output:
        command = [BIN / "twistd", "-n", "--pidfile=", "tcpcl", *flags.split()]
        process = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output)

    def show(pattern):
        deadline = time.monotonic() + 60
        while not (line := re.search(f"{pattern}.*\n", log.read_text())):
            if process.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"{name} did not get that far. Its log:\n{log.read_text()}")
            time.sleep(0.05)
        print(f"  {name}: {line[0]}", end="")
        return line

    try:
        yield show
    finally:
        process.terminate()
        process.wait()


def main():
    with ExitStack() as cleanUp:
        folder = Path(cleanUp.enter_context(tempfile.TemporaryDirectory(prefix="tcpcl-demo-")))
        tcpcl(folder, "cert ca")
        tcpcl(folder, "cert node ipn:1.0 --out base")
        tcpcl(folder, "cert node ipn:2.0 --out rover")

        base = cleanUp.enter_context(daemon(folder, "base", "--listen 127.0.0.1:0"))
        address = base(r"listening on (\S+)")[1]
        flags = f"--listen 127.0.0.1:0 --peer base={address},expect=ipn:1.0"
        rover = cleanUp.enter_context(daemon(folder, "rover", flags))
        rover("peer base with .* session established")

        print("A bundle is put in rover/outbox/base/.")
        (folder / "rover/outbox/base/hello.bundle").write_bytes(BUNDLE)
        arrived = base(r"received (inbox/\S+)")[1]
        if (folder / "base" / arrived).read_bytes() != BUNDLE:
            sys.exit("The bundle has changed on the way.")
    print("It arrived unchanged. The daemons are stopped and their files removed.")


if __name__ == "__main__":
    # Unlike the signal's own action, an exit cleans up.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    main()

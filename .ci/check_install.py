"""Installs the project as the manual says, from a wheel and from a git URL, and uses each."""

import os
import re
import subprocess
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
INSTALL = "python3 -m venv .venv && . .venv/bin/activate && pip install ."
LIST_PLUGINS = """
from twisted.plugin import getPlugins
from tcpcl_tw.interfaces import ICLAPlugin
print(*sorted(plugin.name for plugin in getPlugins(ICLAPlugin)))
"""


def run(*command: object) -> str:
    words = [str(word) for word in command]
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True, timeout=300).stdout


def use(scripts: Path, spool: Path) -> None:
    assert run(scripts / "python", "-c", LIST_PLUGINS) == "mtcp stcp tcpcl\n"
    log = spool.with_suffix(".log")
    flags = ["-n", "--pidfile=", "tcpcl", "--spool", spool, "--listen", "127.0.0.1:0"]
    with log.open("w") as output:
        daemon = subprocess.Popen([scripts / "twistd", *flags], stdout=output)
    try:
        deadline = time.monotonic() + 60
        while not (ready := re.search(r"listening on (\S+).*ready", log.read_text(), re.DOTALL)):
            assert daemon.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.1)
        Path("file").write_text(contents := os.urandom(1000).hex())
        run(scripts / "tcpcl", "send", "--to", "ipn:2.1", ready[1], "file")
        inbox = (spool / "inbox").iterdir()
        assert run(scripts / "tcpcl", "bundle", "extract", "--out", "-", *inbox) == contents
    finally:
        daemon.kill()
        daemon.wait()


def main(folder: Path) -> None:
    os.chdir(folder)
    run("git", "clone", "--quiet", ROOT, "clone")
    run("sh", "-c", f"cd clone && {INSTALL}")
    scripts = folder / "clone/.venv/bin"
    use(scripts, folder / "source")
    pip = [scripts / "pip", "--quiet", "--disable-pip-version-check"]
    run(*pip, "wheel", "--no-deps", ROOT)
    sources = {"wheel": next(folder.glob("*.whl")), "git": f"git+{ROOT.as_uri()}"}
    for name, source in sources.items():
        run(*pip, "uninstall", "--yes", "tcpcl-tw")
        run(*pip, "install", source)
        use(scripts, folder / name)
        print(f"installed from {name}: the plugins are found, and a bundle arrives")


with tempfile.TemporaryDirectory() as name:
    main(Path(name))

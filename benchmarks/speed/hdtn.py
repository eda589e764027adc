"""HDTN's bpgen-async into its bpsink-async, over v4."""

import json
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path

from ..daemon import processorSeconds, until
from .isolation import inOwnNetwork, whenListening
from .meter import Run, Sample
from .pair import running

_SEGMENT = 2 * 2**20
_PORT = 4556
_SINK = "bpsink-async --my-uri-eid ipn:2.1 --inducts-config-file in.json"
_SOURCE = (
    "bpgen-async --my-uri-eid ipn:1.1 --dest-uri-eid ipn:2.1 --use-bp-version-7 "
    "--outducts-config-file out.json --bundle-rate 0 --bundle-size"
)


def available() -> bool:
    return bool(shutil.which("bpgen-async") and shutil.which("bpsink-async"))


@inOwnNetwork
def measure(run: Run, root: Path) -> Sample:
    """The sink tells its count only at the end. The octets on loopback say what share was timed."""
    (root / "in.json").write_text(json.dumps(_induct(run)))
    (root / "out.json").write_text(json.dumps(_outduct(run)))
    with running(_SINK.split(), cwd=root, stdout=subprocess.PIPE) as sink:
        whenListening(_PORT)
        command = [*_SOURCE.split(), str(run.size)]
        with running(command, cwd=root, stdout=subprocess.DEVNULL) as source:

            def readings() -> tuple[float, float, float]:
                spent = processorSeconds(sink.pid) + processorSeconds(source.pid)
                return time.monotonic(), spent, _carried()

            until(lambda: _carried() > 100_000, 30)
            time.sleep(run.warmUp)
            before = readings()
            time.sleep(run.seconds)
            took, spent, timed = (now - then for now, then in zip(readings(), before, strict=True))
        time.sleep(0.1)
        sink.send_signal(signal.SIGINT)
        counts = re.findall(r"totalBundlesVersion7Rx: (\d+)", sink.communicate(timeout=30)[0])
    if not counts:
        raise RuntimeError(f"bpsink-async ended with status {sink.returncode}, and told no count")
    bundles = int(counts[-1]) * timed / _carried()
    return {"rate": bundles / took, "processor": spent / bundles}


def _carried() -> int:
    return int(re.findall(r"lo: *(\d+)", Path("/proc/net/dev").read_text())[0])


def _common(run: Run) -> dict[str, object]:
    return {
        "name": "bench",
        "convergenceLayer": "tcpcl_v4",
        "keepAliveIntervalSeconds": 30,
        "tcpclV4MyMaxRxSegmentSizeBytes": _SEGMENT,
        "tlsIsRequired": bool(run.certificates),
    }


def _induct(run: Run) -> dict[str, object]:
    folder = run.certificates
    induct = _common(run) | {
        "boundPort": _PORT,
        "numRxCircularBufferElements": 200,
        "numRxCircularBufferBytesPerElement": 200_000,
        "certificatePemFile": f"{folder}/2.crt" if folder else "",
        "privateKeyPemFile": f"{folder}/2.key" if folder else "",
        "diffieHellmanParametersPemFile": "",
    }
    return {"inductConfigName": "bench", "inductVector": [induct]}


def _outduct(run: Run) -> dict[str, object]:
    tls = bool(run.certificates)
    outduct = _common(run) | {
        "nextHopNodeId": 2,
        "remoteHostname": "127.0.0.1",
        "remotePort": _PORT,
        "maxNumberOfBundlesInPipeline": 20 if run.size >= 2**20 else 200,
        "maxSumOfBundleBytesInPipeline": 500_000_000,
        "tcpclAllowOpportunisticReceiveBundles": False,
        "tryUseTls": tls,
        "useTlsVersion1_3": tls,
        "doX509CertificateVerification": tls,
        "verifySubjectAltNameInX509Certificate": False,
        "certificationAuthorityPemFileForVerification": f"{run.certificates}/ca.crt" if tls else "",
    }
    return {"outductConfigName": "bench", "outductVector": [outduct]}

"""HDTN's bpgen-async into its bpsink-async, over v4."""

import json
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from .meter import Run
from .pair import running

_SEGMENT = 2 * 2**20


def available() -> bool:
    return bool(shutil.which("bpgen-async") and shutil.which("bpsink-async"))


def measure(run: Run) -> dict[str, float]:
    """Its listener binds to all addresses, so the pair gets a network with loopback alone."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in.json").write_text(json.dumps(_induct(run)))
        Path(folder, "out.json").write_text(json.dumps(_outduct(run)))
        script = (
            "ip link set lo up || exit; "
            "bpsink-async --my-uri-eid ipn:2.1 --inducts-config-file in.json & sleep 0.5; "
            "bpgen-async --my-uri-eid ipn:1.1 --dest-uri-eid ipn:2.1 --use-bp-version-7 "
            f"--bundle-rate 0 --bundle-size {run.size} --outducts-config-file out.json "
            "> /dev/null & sleep 20"
        )
        command = ["unshare", "-rnpif", "--kill-child", "--mount-proc", "sh", "-c", script]
        with running(command, cwd=folder, stdout=subprocess.PIPE) as pair:
            assert pair.stdout is not None
            rates = (m[1] for line in pair.stdout if (m := re.search(r"Bundles/sec: (\S+)", line)))
            # It reports every five seconds, and the first of those includes connecting.
            next(rates)
            return {"rate": float(next(rates))}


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
        "boundPort": 4556,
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
        "remotePort": 4556,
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

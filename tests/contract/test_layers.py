"""Imports run one way, as the architecture page says."""

import ast
from importlib.util import resolve_name

from twisted.trial.unittest import SynchronousTestCase

from ..support.processes import ROOT

LAYERS = "common wire settings session security cla testing bundle spool agents daemon cli".split()  # noqa: SIM905


def imports(pattern):
    for path in ROOT.glob(pattern):
        package = ".".join(path.parent.relative_to(ROOT).parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in node.names)


def layersUsedBy(pattern):
    names = [name.split(".") for name in imports(pattern)]
    return {parts[1] for parts in names if parts[0] == "tcpcl_tw"} & set(LAYERS)


class Layers(SynchronousTestCase):
    def test_theContractUsesNone(self):
        self.assertEqual(layersUsedBy("tcpcl_tw/*.py"), set())

    def test_eachUsesOnlyEarlierOnes(self):
        self.assertIn("wire", layersUsedBy("tcpcl_tw/session/*.py"))
        for place, layer in enumerate(LAYERS):
            later = layersUsedBy(f"tcpcl_tw/{layer}/**/*.py") & set(LAYERS[place + 1 :])
            self.assertEqual(later, set(), layer)

    def test_wireHasNoTwisted(self):
        self.assertEqual([name for name in imports("tcpcl_tw/wire/*.py") if "twisted" in name], [])

    def test_daemonAndCommandStayOutOfTheEngine(self):
        self.assertNotIn("session", layersUsedBy("tcpcl_tw/daemon/*.py"))
        self.assertNotIn("session", layersUsedBy("tcpcl_tw/cli/*.py"))

"""The tests that README.md names exist, and its refusal codes are the real ones."""

import re
from importlib import import_module
from unittest import TestCase

from tcpcl_tw import RefusalReason
from tests.support.processes import ROOT

from .cases import REFUSING, PairCase, inBothRoles, streamTo

PAGE = (ROOT / "tests/dialects/README.md").read_text()
PROTOCOL = (ROOT / "docs/protocol.md").read_text()
NAMED = re.compile(r"\[`(test_\w+)`\]\[(\w+)\]")
MODULES = dict(re.findall(r"^\[(\w+)\]: \.\./(.+)\.py$", PAGE, re.MULTILINE))


def tables(page):
    """Each as a list of rows, which map a column's heading to the text of the cell."""
    for table in re.findall(r"(?:^\|.*\n)+", page, re.MULTILINE):
        headings, _, *rows = (
            [cell.strip(" `") for cell in line.split("|")[1:-1]] for line in table.splitlines()
        )
        yield [dict(zip(headings, row, strict=True)) for row in rows]


def exists(name, label):
    members = vars(import_module("tests." + MODULES[label].replace("/", "."))).values()
    cases = [case for case in members if isinstance(case, type) and issubclass(case, TestCase)]
    return any(hasattr(case, name) for case in cases)


class Page(TestCase):
    def test_everyTestThatItNamesExists(self):
        self.assertEqual([named for named in NAMED.findall(PAGE) if not exists(*named)], [])

    def test_everyCellOfATestColumnHoldsOnlyLinksToTests(self):
        cells = [row["Test"] for table in tables(PAGE) for row in table if "Test" in row]
        self.assertTrue(cells)
        for cell in cells:
            for link in cell.split(", "):
                self.assertTrue(NAMED.fullmatch(link), cell)

    def test_theManualHasEachDeviation(self):
        def dialects(page):
            (table,) = [table for table in tables(page) if "What we do" in table[0]]
            return [row["Dialect"] for row in table]

        self.assertEqual(dialects(PROTOCOL), dialects(PAGE))


@inBothRoles(PairCase, *REFUSING)
class RefusalCodes:
    def test_tableHasTheCodesThatAreSent(self):
        (table,) = [table for table in tables(PAGE) if "Refusal" in table[0]]
        codes = {RefusalReason(row["Refusal"]): row[self.dialect] for row in table}
        self.join()
        for reason in RefusalReason:
            streamTo(self.receiverAgent, lambda sink, reason=reason: sink.reception.refuse(reason))
            before = len(self.back.history)
            self.outcome(self.sender.send(b"bundle"))
            said = self.back.history[before:]
            code = said[0] & 0x0F if self.dialect == "v3" else said[1]
            self.assertEqual(str(code), codes[reason])

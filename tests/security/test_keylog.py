"""SSLKEYLOGFILE gets the secrets of each session, in the form that Wireshark reads."""

from .pki import THEM
from .rig import SecureCase


class KeyLog(SecureCase):
    def test_ourSecretsAreThoseThatThePeerLogs(self):
        theirs = self.save(b"")
        ours = theirs.with_name("ours")
        context = self.context(THEM, server=False)
        context.keylog_filename = theirs
        self.setEnvironment(SSLKEYLOGFILE=ours)
        self.listen(self.secure())
        self.starting(self.call(), context)
        lines = ours.read_text().splitlines()
        self.assertEqual(len(lines), 5)
        self.assertLessEqual(set(lines), set(theirs.read_text().splitlines()))
        self.assertEqual(ours.stat().st_mode & 0o777, 0o600)
        self.assertIn(f"TLS secrets go to {ours}", self.log[0])

    def test_aFileThatCannotBeWrittenHarmsNoSessionAndIsReportedOnce(self):
        self.setEnvironment(SSLKEYLOGFILE=self.save(b"").parent)
        self.listen(self.secure())
        self.caller()
        self.caller()
        self.assertAdmitted()
        self.assertEqual(sum("cannot write to SSLKEYLOGFILE" in line for line in self.log), 1)

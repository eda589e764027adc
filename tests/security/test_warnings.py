"""The daemon says beforehand what would lock it out: dates, and a certificate that will not do."""

from datetime import UTC, datetime, timedelta
from unittest.mock import patch

from cryptography import x509

from tcpcl_tw.agents.plan import Plan
from tcpcl_tw.daemon.certificates import ExpiryWatch, certificateWarnings
from tcpcl_tw.security import expiry
from tcpcl_tw.settings.config import Config, Entry

from .pki import (
    CLIENT,
    MIDDLE,
    PAST,
    ROOT,
    SERVER,
    STRANGER,
    THEM,
    US,
    authority,
    dns,
    eid,
    ip,
    node,
    pem,
    uri,
)
from .rig import SecureCase, addRows

ID = eid("ipn:1.0")
DAY = 86400
SOON, LATER = (-300, 20.5), (-300, 40)


class Watching(SecureCase):
    def watch(self, settings):
        self.files, self.watcher = settings, ExpiryWatch(self.network)
        self.plan = Plan(Config(settings))
        self.load()
        self.addCleanup(self.watcher.stop)

    def load(self):
        self.watcher.read(self.plan)
        self.watcher.start()

    def assertWarnsOf(self, kind, words):
        (line,) = self.log
        self.assertIn(words.format_map(self.files), line)
        warned = [one for one in self.watcher.describe() if one["warning"]]
        self.assertEqual([one["kind"] for one in warned], [kind])

    def stepSystemClock(self, days):
        stepped = patch.object(expiry, "datetime")
        stepped.start().now.return_value = datetime.now(UTC) + timedelta(days)
        self.addCleanup(stepped.stop)

    def test_ourCertificate(self):
        self.watch(self.secure(holder=node(ID, valid=SOON)))
        self.assertWarnsOf("cert", "our certificate 'CN=a node' in {cert} expires in 20 days")

    def test_anIntermediateCAOfOurs(self):
        middle = authority("middle", ROOT, valid=SOON)
        self.watch(self.secure(holder=node(ID, issuer=middle).presenting(middle)))
        self.assertWarnsOf("ca", "the CA 'CN=middle' in {cert} expires in 20 days")

    def test_aCAThatWeTrust(self):
        self.watch(
            self.secure({"ca": self.save(ROOT.certPEM + authority("b", valid=SOON).certPEM)})
        )
        self.assertWarnsOf("ca", "the CA 'CN=b' in {ca} expires in 20 days")

    def test_aListOfOneWeekInItsLastThird(self):
        lists = pem(ROOT.revoking(valid=(-5.5, 1.5)), MIDDLE.revoking(valid=(-4, 3)))
        self.watch(self.secure({"crl": self.save(lists)}))
        self.assertWarnsOf("crl", "list of 'CN=root' in {crl} expires in less than two days")

    def test_whatIsRenewedOrFarOffIsNotWarnedOf(self):
        cas = (
            authority("root", key=ROOT.key, valid=SOON),
            authority("root", key=ROOT.key, valid=LATER),
        )
        files = {
            "cert": pem(*(node(ID, key=US.key, valid=span).certificate for span in (SOON, LATER))),
            "ca": pem(*(ca.certificate for ca in cas)),
            "crl": pem(ROOT.revoking(valid=LATER), ROOT.revoking(valid=SOON)),
        }
        self.watch(self.secure({name: self.save(octets) for name, octets in files.items()}))
        self.assertEqual((self.log, len(self.watcher.describe())), ([], 3))

    def test_onceADayUntilTheRenewalIsInForce(self):
        self.watch(self.secure(holder=node(ID, key=US.key, valid=SOON)))
        self.files["cert"].write_bytes(US.certPEM)
        self.network.wait(2.5 * DAY)
        self.assertEqual(len(self.log), 3)
        self.load()
        self.network.wait(2 * DAY)
        self.assertEqual(len(self.log), 3)

    def test_aReloadThatFailsKeepsTheWarning(self):
        self.watch(self.secure(holder=node(ID, valid=SOON)))
        self.files["cert"].write_bytes(THEM.certPEM)
        self.files["key"].write_bytes(THEM.keyPEM)
        self.log.clear()
        self.load()
        self.assertWarnsOf("cert", "expires in 20 days")

    def test_aStepOfTheSystemsClockIsNoticed(self):
        root = authority("root", valid=(-1, 900))
        self.watch(self.secure({"ca": self.save(root.certPEM)}, node(ID, issuer=root, valid=LATER)))
        self.stepSystemClock(41)
        self.network.wait(3600)
        self.assertWarnsOf("cert", "in {cert} expired on")


LIMITED = authority("limited", ROOT, more=[(x509.NameConstraints([uri(".a.example")], None), True)])
OLD_MIDDLE = authority("middle", ROOT, valid=PAST)
REJECTED = {
    "anotherCA": (node(ID, issuer=STRANGER), {}, "does not lead to a CA that we trust"),
    "aMissingIntermediateCA": (node(ID, issuer=MIDDLE), {}, "does not lead to a CA that we trust"),
    "anExpiredIntermediateCA": (
        node(ID, issuer=OLD_MIDDLE).presenting(OLD_MIDDLE),
        {},
        "has expired",
    ),
    "aCertificateForTheWeb": (node(ID, purposes=[SERVER, CLIENT]), {}, "see key-purpose"),
    "aRevokedCertificate": (US, {"crl": pem(ROOT.revoking(US))}, "is revoked"),
    "aNameOutsideTheConstraints": (node(ID, issuer=LIMITED).presenting(LIMITED), {}, "constraints"),
    "anotherFormOfNodeID": (node(uri("ipn:1.0")), {"node-id-form": "othername"}, "must prove"),
    "noHost": (US, {"authenticate": "both"}, "must prove its"),
}


class Checking(SecureCase):
    def warnings(self, holder, settings):
        files = {k: self.save(v) if isinstance(v, bytes) else v for k, v in settings.items()}
        config = Config(self.secure(files, holder), peers={"rover": Entry("127.0.0.1:1", {})})
        return certificateWarnings(Plan(config))

    def check(self, holder, settings, words):
        said = "\n".join(w for w in self.warnings(holder, settings) if "would reject us" in w)
        for expected in (words, "listener 127.0.0.1:4556", "peer rover"):
            self.assertIn(expected, said)

    def test_whatWouldPassDrawsNoWarning(self):
        for holder, settings in (
            (node(ID, issuer=MIDDLE).presenting(MIDDLE), {}),
            (US, {"dialect": "v4-draft13", "crl": pem(ROOT.revoking())}),
            (node(ID, ip("192.0.2.1")), {"authenticate": "both"}),
            (node(ID, issuer=STRANGER), {"authenticate": "none"}),
        ):
            self.assertEqual(self.warnings(holder, settings), [])

    def test_eachRoleIsTriedByItself(self):
        for holder, settings in (
            (node(ID, purposes=[SERVER]), {"key-purpose": "tls"}),
            (node(ID, dns("base.example")), {"authenticate": "host"}),
        ):
            (warning,) = self.warnings(holder, settings)
            self.assertRegex(warning, "^peer rover: a peer with our settings would reject us")

    def test_aCallerWithoutACertificate(self):
        config = Config({"ca": self.save(ROOT.certPEM)}, [], {"rover": Entry("127.0.0.1:1", {})})
        (warning,) = certificateWarnings(Plan(config))
        self.assertIn("we have no cert", warning)

    def test_datesAreWarnedOfOnce(self):
        (warning,) = self.warnings(node(ID, valid=SOON), {})
        self.assertIn("expires in 20 days", warning)


addRows(Checking, REJECTED, Checking.check)

"""A CA's name constraints bind Node IDs, however the certificate writes them."""

from cryptography import x509

from tcpcl_tw.errors import AuthenticationFailed

from .pki import BUNDLE_EID, ROOT, authority, der, dns, eid, node, uri
from .rig import SecureCase, addRows


def limited(permitted=None, excluded=None, issuer=ROOT):
    return authority("limited", issuer, more=[(x509.NameConstraints(permitted, excluded), True)])


def utf8(text):
    return x509.OtherName(BUNDLE_EID, der(0x0C, text.encode()))


SITE = limited([uri(".a.example")])
NOT_BASE = limited(excluded=[uri("base"), uri(".b.example")])

ADMITTED = {
    "otherNameInTheDomain": (SITE, eid, "dtn://rover.a.example/"),
    "uriInTheDomain": (SITE, uri, "dtn://rover.a.example/"),
    "anotherSpelling": (SITE, eid, "DTN://Rover%2EA.Example"),
    "theOneHost": (limited([uri("Rover")]), eid, "dtn://rover/"),
    "theOneNode": (limited([uri("ipn:5.0")]), eid, "ipn:0.5.0"),
    "notExcluded": (NOT_BASE, eid, "dtn://database/"),
    "numberUnderExcludedNames": (NOT_BASE, eid, "ipn:2.0"),
    "constraintsOnHostNamesAlone": (limited([dns("a.example")]), eid, "dtn://base/"),
}
FORBIDDEN = {
    "otherNameOutside": (SITE, eid, "dtn://base/"),
    "utf8Outside": (SITE, utf8, "dtn://base/"),
    "uriOutside": (SITE, uri, "dtn://base/"),
    "theDomainItself": (SITE, eid, "dtn://a.example/"),
    "aLongerLabel": (SITE, eid, "dtn://rover.nota.example/"),
    "aNumber": (SITE, eid, "ipn:2.0"),
    "belowTheOneHost": (limited([uri("rover")]), eid, "dtn://a.rover/"),
    "anotherNode": (limited([uri("ipn:5.0")]), eid, "ipn:5.1.0"),
    "excludedHost": (NOT_BASE, eid, "dtn://BASE"),
    "excludedDomain": (NOT_BASE, eid, "dtn://x.b.example/"),
    "excludedAndEscapedInAURI": (NOT_BASE, uri, "dtn://%62ase/"),
    "excludedNodeByItsService": (limited(excluded=[uri("ipn:1.0")]), eid, "ipn:01.7"),
    "excludedByAPattern": (limited(excluded=[uri("ipn:1.*")]), eid, "ipn:1.0"),
    "everyURIExcluded": (limited(excluded=[uri("")]), eid, "ipn:1.0"),
    "uriUnderPermittedOtherNames": (limited([eid("dtn://rover/")]), uri, "dtn://base/"),
    "uriUnderExcludedOtherNames": (limited(excluded=[eid("dtn://base/")]), uri, "dtn://base/"),
    "aNumberThatOpenSSLCannotCompare": (limited([uri("ipn:5.0")]), uri, "ipn:5.0"),
    "anOtherNameThatOpenSSLCannotCompare": (limited([eid("ipn:5.0")]), eid, "ipn:5.0"),
    "otherNameUnderOtherNames": (limited([eid("dtn://rover/")]), eid, "dtn://base/"),
}


class Case(SecureCase):
    def meet(self, ca, form, nodeID):
        self.listen(self.secure())
        return self.caller(node(form(nodeID), issuer=ca).presenting(ca), nodeID.encode())


class Admitted(Case):
    def check(self, ca, form, nodeID):
        self.meet(ca, form, nodeID)
        self.assertAdmitted(nodeID)


class Forbidden(Case):
    def check(self, ca, form, nodeID):
        self.assertTrue(self.meet(ca, form, nodeID).alert)
        self.assertTurnedAway(AuthenticationFailed, "CN=limited", nodeID)

    def test_thePeerIsSentBadCertificate(self):
        self.assertIn("ALERT_BAD_CERTIFICATE", self.meet(SITE, eid, "dtn://base/").alert)

    def assertCannotBeBase(self, holder, **settings):
        self.listen(self.secure(settings))
        self.caller(holder, b"dtn://base/")
        self.assertTurnedAway(AuthenticationFailed, "names dtn://base/, which the name constraints")

    def test_besideAPermittedName(self):
        holder = node(eid("dtn://x.a.example/"), eid("dtn://base/"), issuer=SITE)
        self.assertCannotBeBase(holder.presenting(SITE))

    def test_byWayOfAnotherCABelow(self):
        below = authority("below", SITE)
        self.assertCannotBeBase(node(eid("dtn://base/"), issuer=below).presenting(below, SITE))

    def test_whenWeTrustThatCAByItself(self):
        self.assertCannotBeBase(node(eid("dtn://base/"), issuer=SITE), ca=self.save(SITE.certPEM))

    def test_whenItIsTheRoot(self):
        root = limited([uri(".a.example")], issuer=None)
        self.assertCannotBeBase(node(eid("dtn://base/"), issuer=root), ca=self.save(root.certPEM))

    def test_whenTheListenerIsTheOneBelowIt(self):
        holder = node(eid("dtn://base/"), issuer=SITE).presenting(SITE)
        self.callee(self.secure(), holder, b"dtn://base/")
        self.assertTurnedAway(AuthenticationFailed, "name constraints")


addRows(Admitted, ADMITTED, Admitted.check)
addRows(Forbidden, FORBIDDEN, Forbidden.check)

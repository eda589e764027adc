"""The check of a peer's host name and IP address (RFC 9174, 4.4.4.2)."""

from tcpcl_tw.errors import AuthenticationFailed, ConfigurationError

from ..support.octets import V4
from ..support.simulated import ADDRESS
from .pki import dns, eid, ip, node
from .rig import CONTACT_FAILURE, SecureCase, Secured

ID = eid("ipn:2.0")


class Dialling(SecureCase):
    def reach(self, host, *names, **settings):
        self.network.names[host.encode("idna").decode()] = self.network.names[host] = "192.0.2.2"
        return self.callee(self.secure(settings), node(ID, *names), host=host)

    def test_theNameDialledIsProven(self):
        self.reach("rover.example", dns("other.example"), dns("Rover.Example"))
        self.assertAdmitted(host="rover.example")

    def test_theAddressReachedIsProven(self):
        self.reach("rover.example", dns("other.example"), ip("192.0.2.2"), authenticate="host")
        self.assertAdmitted(host="192.0.2.2")

    def test_anotherNameIsContactFailureBeforeWeSayWhoWeAre(self):
        peer = self.reach("rover.example", dns("other.example"))
        self.assertEqual(peer.heard(), CONTACT_FAILURE)
        self.assertTurnedAway(AuthenticationFailed, "rover.example", "host other.example")

    def test_noNameIsContactFailureWhereOneIsRequired(self):
        peer = self.reach("rover.example", authenticate="host")
        self.assertEqual(peer.heard(), CONTACT_FAILURE)
        self.assertTurnedAway(AuthenticationFailed)

    def test_theCommonNameIsNoHostName(self):
        holder = node(ID, subject="CN=localhost")
        self.callee(self.secure({"authenticate": "host"}), holder, host="localhost")
        self.assertTurnedAway(AuthenticationFailed)

    def test_aWildcardCoversOneLabel(self):
        self.reach("a.rover.example", dns("*.rover.example"))
        self.assertAdmitted(host="a.rover.example")

    def test_aWildcardCoversNoMore(self):
        self.reach("a.b.rover.example", dns("*.rover.example"))
        self.assertTurnedAway(AuthenticationFailed)

    def test_aNameWithItsLastDot(self):
        self.reach("rover.example.", dns("rover.example"))
        self.assertAdmitted(host="rover.example.")

    def test_aNameBeyondASCII(self):
        self.reach("b\xfccher.example", dns("xn--bcher-kva.example"))
        self.assertAdmitted(host="b\xfccher.example")

    def test_serverNameStandsInForTheNameDialled(self):
        self.reach("relay.example", dns("rover.example"), **{"server-name": "rover.example"})
        self.assertAdmitted(host="rover.example")

    def test_serverNameMayBeAnAddress(self):
        self.reach("relay.example", ip("198.51.100.7"), **{"server-name": "198.51.100.7"})
        self.assertAdmitted(host="198.51.100.7")

    def test_serverNameThatIsNoNameIsRejected(self):
        cla = self.start(self.secure())
        with self.assertRaises(ConfigurationError):
            cla.validate(ADDRESS, {"server-name": "a..b"}, listening=False)


class Listening(SecureCase):
    def test_theCallersAddressIsProven(self):
        self.listen(self.secure({"authenticate": "both"}))
        self.network.callerHost = "192.0.2.2"
        self.caller(node(ID, ip("2001:db8::2"), ip("192.0.2.2")))
        self.assertAdmitted(host="192.0.2.2")

    def test_anotherAddressIsContactFailure(self):
        self.listen(self.secure())
        peer = self.caller(node(ID, ip("192.0.2.2")))
        self.assertEqual(peer.heard(), CONTACT_FAILURE)
        self.assertTurnedAway(AuthenticationFailed, "127.0.0.1", "address 192.0.2.2")

    def test_aCallersNameIsNotLookedUp(self):
        self.listen(self.secure({"authenticate": "host"}))
        self.caller(node(ID, dns("localhost")))
        self.assertTurnedAway(AuthenticationFailed)

    def proxied(self, source, address):
        self.listen(self.secure({"authenticate": "both", "proxy-protocol": True}))
        script = self.call()
        script.say(f"PROXY TCP6 {source} ::1 5000 4556\r\n".encode(), V4.TLS_HEADER)
        self.assertEqual(script.heard(), V4.TLS_HEADER)
        Secured(script, self.context(node(ID, ip(address)), server=False)).shake().say(V4.init())

    def test_anIPv6Address(self):
        self.proxied("2001:db8::2", "2001:db8::2")
        self.assertAdmitted(host="2001:db8::2")

    def test_anIPv4CallerOnAnIPv6Socket(self):
        self.proxied("::ffff:192.0.2.2", "192.0.2.2")
        self.assertAdmitted(host="192.0.2.2")

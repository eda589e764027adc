"""Whatever a peer sends ends at most its own session, with one line in the log and no traceback."""

from hypothesis import given
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from tcpcl_tw import SessionState
from tcpcl_tw.errors import SessionEnded

from .hearing import Hearing
from .layers import overEveryLayer, seeded, world
from .streams import LENGTHS, SPEAKERS, cut, mutations, readSizes, speeches

# Small numbers are what message types, flags and plausible lengths are made of.
noise = st.binary(max_size=100) | st.lists(
    st.sampled_from([bytes([n]) for n in (*range(8), 0x13, 0x20, 0x53, 0x60)] + [bytes(7)]),
    max_size=40,
).map(b"".join)


@overEveryLayer
class ArbitraryOctets(SynchronousTestCase):
    def assertSurvives(self, layer, active, *turns):
        with world() as network:
            hearing = Hearing(network, layer, active, sending=True)
            for pieces in turns:
                hearing.hear(pieces)
            sent = hearing.session.state is SessionState.ESTABLISHED or hearing.results
            hearing.conclude()
        ending = self.successResultOf(hearing.session.whenEnded())
        self.assertIsInstance(ending, SessionEnded)
        self.assertEqual(network.failures, [])
        self.assertEqual((network.getDelayedCalls(), network.sockets), ([], []))
        self.assertEqual(hearing.cla.sessions, [])
        self.assertEqual(len(hearing.results), len(LENGTHS) if sent else 0)
        states = hearing.agent.states
        self.assertEqual(states, [state for state in SessionState if state in states])
        endings = [line for line in network.log if "session ended" in line or "no session" in line]
        self.assertEqual(endings, network.log[-1:])
        self.assertTrue(all(line.isprintable() for line in network.log))

    def check_noiseInPlaceOfTheOpening(self, layer):
        opening = SPEAKERS[layer].opening

        @seeded(25)
        @given(st.booleans(), st.integers(0, len(opening)), noise, readSizes)
        def check(active, kept, octets, sizes):
            self.assertSurvives(layer, active, cut(opening[:kept] + octets, sizes))

        check()

    def check_noiseInAnEstablishedSession(self, layer):
        @seeded(25)
        @given(st.booleans(), noise, readSizes)
        def check(active, octets, sizes):
            self.assertSurvives(layer, active, [SPEAKERS[layer].opening], cut(octets, sizes))

        check()

    def check_mutatedSession(self, layer):
        speaker = SPEAKERS[layer]

        @seeded(30)
        @given(st.data(), st.booleans(), speeches(layer, answering=True), readSizes)
        def check(data, active, speech, sizes):
            opening = data.draw(st.just(speaker.opening) | mutations([speaker.opening]))
            stream = data.draw(mutations([*speech[0], speaker.goodbye]))
            self.assertSurvives(layer, active, [opening], cut(stream, sizes))

        check()

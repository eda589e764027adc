"""Version 4 as draft-ietf-dtn-tcpclv4-13 had it: the RFC's layout with other refusal codes."""

from ..values import RefusalReason
from .fields import Codes
from .v4 import V4


class V4Draft13(V4):
    name = "v4-draft13"
    predatesRFC9174TLS = True
    canResume = False

    # Here 2 tells the sender to drop its copy; in the RFC it tells the sender to keep it.
    refusals = Codes(
        {
            0: RefusalReason.UNKNOWN,
            1: RefusalReason.EXTENSION_FAILURE,
            2: RefusalReason.COMPLETED,
            3: RefusalReason.NO_RESOURCES,
            4: RefusalReason.RETRANSMIT,
        },
        RefusalReason.UNKNOWN,
    )

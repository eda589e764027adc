"""What a scripted peer says and expects, laid out from the RFCs without the product's encoders."""

START, END, WHOLE = 0x02, 0x01, 0x03


def uint(value, size):
    return value.to_bytes(size, "big")


def sdnv(value):
    groups = [(value >> shift) & 0x7F for shift in range(0, max(value.bit_length(), 1), 7)]
    return bytes([group | 0x80 for group in reversed(groups[1:])] + groups[:1])


class V4:
    HEADER = b"dtn!\x04\x00"
    TLS_HEADER = b"dtn!\x04\x01"
    KEEPALIVE = b"\x04"

    @staticmethod
    def item(kind, value, critical=False):
        return bytes([critical]) + uint(kind, 2) + uint(len(value), 2) + value

    @staticmethod
    def init(nodeID=b"ipn:2.0", keepalive=30, segmentMRU=2**24, transferMRU=2**34, items=b""):
        terms = uint(keepalive, 2) + uint(segmentMRU, 8) + uint(transferMRU, 8)
        return b"\x07" + terms + uint(len(nodeID), 2) + nodeID + uint(len(items), 4) + items

    @staticmethod
    def segment(transfer, data, flags=WHOLE, items=b""):
        listed = uint(len(items), 4) + items if flags & START else b""
        return bytes([0x01, flags]) + uint(transfer, 8) + listed + uint(len(data), 8) + data

    @staticmethod
    def ack(transfer, length, flags=WHOLE):
        return bytes([0x02, flags]) + uint(transfer, 8) + uint(length, 8)

    @staticmethod
    def refuse(transfer, code):
        return bytes([0x03, code]) + uint(transfer, 8)

    @staticmethod
    def term(code=0, reply=False):
        return bytes([0x05, reply, code])

    @staticmethod
    def reject(code, kind):
        return bytes([0x06, code, kind])


class V3:
    ACKS, FRAGMENTATION, REFUSAL, LENGTHS = 0x01, 0x02, 0x04, 0x08
    KEEPALIVE = b"\x40"
    SHUTDOWN = b"\x50"

    @staticmethod
    def header(nodeID=b"ipn:2.0", flags=ACKS | REFUSAL, keepalive=30):
        return b"dtn!\x03" + bytes([flags]) + uint(keepalive, 2) + sdnv(len(nodeID)) + nodeID

    @staticmethod
    def segment(data, flags=WHOLE):
        return bytes([0x10 | flags]) + sdnv(len(data)) + data

    @staticmethod
    def ack(length):
        return b"\x20" + sdnv(length)

    @staticmethod
    def refuse(code):
        return bytes([0x30 | code])

    @staticmethod
    def length(total):
        return b"\x60" + sdnv(total)

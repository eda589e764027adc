"""The dialects of TCPCL, by name."""

from .dialect import Dialect
from .v2 import V2
from .v3 import V3
from .v4 import V4
from .v4draft02 import V4Draft02
from .v4draft13 import V4Draft13

DIALECTS: dict[str, Dialect] = {
    dialect.name: dialect for dialect in (V4(), V3(), V4Draft13(), V4Draft02(), V2())
}

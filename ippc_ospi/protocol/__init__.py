"""rddlsim's protocol without I/O: bytes in, messages out, and the reverse. Both ends share it."""

from ippc_ospi.protocol.codec import ProtocolError
from ippc_ospi.protocol.framing import Dialect, Wire

__all__ = ["Dialect", "ProtocolError", "Wire"]

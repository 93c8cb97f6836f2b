"""Verifies the ARC chain of the message on standard input, given TXT records as a JSON object."""
import json
import sys

import dkim

records = json.loads(sys.argv[1])


def look_up(name: bytes, timeout: int = 0) -> bytes:
    return records[name.decode().rstrip(".")].encode()


status, sets, _ = dkim.arc_verify(sys.stdin.buffer.read(), dnsfunc=look_up)
print(json.dumps({"status": status and status.decode(), "sets": len(sets)}))

"""Verifies each signature of the message on standard input, given TXT records as a JSON object."""
import json
import sys

import dkim

records = json.loads(sys.argv[1])
message = dkim.DKIM(sys.stdin.buffer.read())


def look_up(name: bytes, timeout: int = 0) -> bytes:
    return records[name.decode().rstrip(".")].encode()


results = {}
signatures = [value for name, value in message.headers if name.lower() == b"dkim-signature"]
for index, signature in enumerate(signatures):
    algorithm = dkim.util.parse_tag_value(signature)[b"a"].decode()
    try:
        results[algorithm] = bool(message.verify(index, dnsfunc=look_up))
    except dkim.ValidationError:
        results[algorithm] = False
print(json.dumps(results))

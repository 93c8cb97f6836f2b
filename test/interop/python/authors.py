"""Reads a JSON list of From values, and prints the addresses that Python finds in each."""
import email
import email.policy
import json
import sys
from email.header import decode_header, make_header
from email.utils import getaddresses, parseaddr


def modern(value):
    message = email.message_from_string(f"From: {value}\n\n", policy=email.policy.default)
    return [address.addr_spec for address in message["From"].addresses]


READERS = [
    modern,
    lambda value: [parseaddr(value)[1]],
    lambda value: [address for _, address in getaddresses([value])],
    lambda value: [parseaddr(str(make_header(decode_header(value))))[1]],
]


def read(value):
    found = []
    for reader in READERS:
        try:
            found += reader(value)
        except Exception:
            pass  # A reader that fails shows no author.
    return found


json.dump([read(value) for value in json.loads(sys.stdin.buffer.read())], sys.stdout)

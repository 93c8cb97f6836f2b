"""Prints a DKIM-Signature for the message on standard input, with the selector `s`."""
import sys

import dkim

domain, algorithm, canonicalization, key = (argument.encode() for argument in sys.argv[1:])
signature = dkim.sign(
    sys.stdin.buffer.read(),
    b"s",
    domain,
    key,
    signature_algorithm=algorithm,
    canonicalize=tuple(canonicalization.split(b"/")),
)
sys.stdout.buffer.write(signature)

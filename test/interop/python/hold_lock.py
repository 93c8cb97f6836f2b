"""Holds the fcntl lock on a file until standard input ends."""
import fcntl
import sys

with open(sys.argv[1], "a") as mailbox:
    fcntl.lockf(mailbox, fcntl.LOCK_EX)
    print("locked", flush=True)
    sys.stdin.read()

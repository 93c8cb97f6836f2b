"""Runs the server and fails to log in from several addresses. Prints what came of each try.

Run it in a network namespace of its own, where every one of these addresses is local.
Arguments: its command as JSON, its config, a file for its log, the right password, and text for the log.
"""
import imaplib
import json
import smtplib
import subprocess
import sys
import time

command, config, log, password, *forgeries = sys.argv[1:]
subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
for address in ["192.0.2.1", "192.0.2.2", "192.0.2.3", "2001:db8::1", "2001:db8::2", "2001:db8:1::1"]:
    options = ["nodad"] if ":" in address else []
    subprocess.run(["ip", "address", "add", address, "dev", "lo", *options], check=True)


def log_in(address, secret, user="alice@example.org"):
    try:
        with imaplib.IMAP4_SSL(address, 993, timeout=20) as imap:
            imap.authenticate("PLAIN", lambda _: f"\0{user}\0{secret}")
        return "accepted"
    except (OSError, imaplib.IMAP4.abort):
        return "cut off"
    except imaplib.IMAP4.error:
        return "refused"


def greet(address, forgery="client.example.net"):
    try:
        with smtplib.SMTP(address, 25, "client.example.net", timeout=20) as smtp:
            smtp.ehlo(forgery)
            smtp.mail("someone@example.net")
            smtp.docmd("RCPT", f"TO:<{json.dumps(forgery)}@example.org>")
        return "greeted"
    except OSError:
        return "cut off"


server = subprocess.Popen([*json.loads(command), "serve", "-c", config], stdout=open(log, "w"))
try:
    for _ in range(400):
        if greet("127.0.0.1") == "greeted":
            break
        time.sleep(0.05)
    for number in range(3):
        log_in("192.0.2.1", f"guess {number}")
        log_in("192.0.2.2", "stale")
        log_in("192.0.2.2", "stale")
        log_in("2001:db8::1", f"guess {number}")
    for forgery in forgeries:
        greet("192.0.2.3", forgery)
        log_in("192.0.2.3", "guess", f"x\n{forgery}\n")
    outcomes = {
        address: [log_in(address, password), greet(address)]
        for address in ["192.0.2.1", "192.0.2.2", "2001:db8::2", "2001:db8:1::1"]
    }
    print(json.dumps(outcomes))
finally:
    server.terminate()
    server.wait()

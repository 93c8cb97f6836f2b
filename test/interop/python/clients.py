"""Sends with smtplib, works on the message with imaplib, and prints what it saw as JSON."""
import imaplib
import json
import smtplib
import ssl
import sys
from email import message_from_bytes, policy
from email.message import EmailMessage


def ok(response: tuple) -> list:
    status, data = response
    assert status == "OK", response
    return data


ca, password, submission_port, imap_port = sys.argv[1:]
tls = ssl.create_default_context(cafile=ca)
attachment = bytes(range(256)) * 1000

message = EmailMessage()
message["From"] = "bob@example.org"
message["To"] = "alice+grüße@example.org"
message["Subject"] = "Grüße"
message.set_content(".a line that starts with a dot\n")
message.add_attachment(attachment, maintype="application", subtype="octet-stream")

with smtplib.SMTP("127.0.0.1", int(submission_port), "client.example.net") as smtp:
    smtp.starttls(context=tls)
    smtp.login("bob@example.org", password)
    smtp.send_message(message)

with imaplib.IMAP4("127.0.0.1", int(imap_port)) as imap:
    ok(imap.starttls(tls))
    ok(imap.login("alice@example.org", password))
    ok(imap.select())
    [uid] = ok(imap.uid("SEARCH", "UNSEEN", "FROM", "bob"))[0].split()
    raw = ok(imap.uid("FETCH", uid, "(RFC822)"))[0][1]
    ok(imap.uid("COPY", uid, "Archive"))
    ok(imap.uid("STORE", uid, "+FLAGS", r"(\Deleted)"))
    ok(imap.expunge())
    ok(imap.append("Archive", r"(\Flagged)", None, b"Subject: Note\r\n\r\nKept.\r\n"))
    inbox_size = int(ok(imap.select())[0])
    ok(imap.select("Archive"))
    seen = ok(imap.search(None, "SEEN"))[0].decode()
    flagged = ok(imap.search(None, "FLAGGED"))[0].decode()

received = message_from_bytes(raw, policy=policy.default)
report = {
    "subject": received["Subject"],
    "text": received.get_body().get_content().strip(),
    "attachmentIntact": next(received.iter_attachments()).get_content() == attachment,
    "inboxSize": inbox_size,
    "seen": seen,
    "flagged": flagged,
}
print(json.dumps(report))

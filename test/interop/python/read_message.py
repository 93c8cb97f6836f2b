"""Prints, as JSON, what Python's strict parser reads in the message on standard input."""
import email
import email.policy
import json
import sys

message = email.message_from_binary_file(sys.stdin.buffer, policy=email.policy.strict)
fields = [field for part in message.walk() for field in part.values()]
leaves = [part for part in message.walk() if not part.is_multipart()]

json.dump(
    {
        "names": message.keys(),
        "defects": [repr(defect) for field in fields for defect in field.defects],
        "subject": message["subject"],
        "to": [[one.display_name, one.addr_spec] for one in message["to"].addresses],
        "parts": [
            [part.get_content_type(), part.get_filename(), part.get_payload(decode=True).hex()]
            for part in leaves
        ],
    },
    sys.stdout,
)

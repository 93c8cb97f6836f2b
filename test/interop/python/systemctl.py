"""Stands in for systemctl: starts the unit's command with the user, capability and read-only file
system that the unit names, and waits for READY=1 and a sign of life for the watchdog."""

import os
import shlex
import socket
import subprocess
import sys

if sys.argv[1] != "restart":
    sys.exit(0)

with open("/etc/systemd/system/pillarbox.service") as file:
    unit = dict(line.strip().split("=", 1) for line in file if "=" in line)

notices = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
notices.bind("/run/notify")
os.chmod("/run/notify", 0o666)
notices.settimeout(60)

writable = [path.lstrip("-") for path in shlex.split(unit["ReadWritePaths"])]
mounts = [f"mount --bind {path} {path}" for path in writable]
mounts += [f"mount -o remount,bind,ro {path}" for path in ("/etc", "/usr", "/var", "/")]
capability = "+" + unit["AmbientCapabilities"].removeprefix("CAP_").lower()
start = (
    f"exec setpriv --reuid {unit['User']} --regid {unit['User']} --init-groups --no-new-privs"
    f" --inh-caps {capability} --ambient-caps {capability} {unit['ExecStart']}"
)
with open("/run/journal", "w") as journal:
    subprocess.Popen(
        ["unshare", "--mount", "sh", "-ec", "\n".join([*mounts, start])],
        env={"PATH": os.environ["PATH"], "NOTIFY_SOCKET": "/run/notify", "WATCHDOG_USEC": "300000"},
        cwd="/",
        stdin=subprocess.DEVNULL,
        stdout=journal,
        stderr=journal,
    )
assert notices.recv(100) == b"READY=1"
assert notices.recv(100) == b"WATCHDOG=1"

"""A systemd unit that runs the daemon on a companion computer."""

from collections.abc import Sequence

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.scheduling import DAEMON_PRIORITY


def unit_text(command: Sequence[str], user_id: int, *, shadow: bool) -> str:
    if any(char in command[0] for char in "\"'\\"):
        raise InputError(f"systemd cannot run {command[0]}: its path holds a quote or a backslash")
    # The ":" turns off the expansion of $NAME. The daemon's watchdog runs one priority above its loop.
    return f"""\
[Unit]
Description=selfdrive-e2e, {"as a shadow of" if shadow else "in place of"} openpilot's model
After=network.target
StartLimitIntervalSec=0

[Service]
Type=exec
User={user_id}
ExecStart={" ".join(map(_quoted, [":" + command[0], *command[1:]]))}
Environment=OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
Restart=always
RestartSec=1
TimeoutStopSec=5
LimitRTPRIO={0 if shadow else DAEMON_PRIORITY + 1}
NoNewPrivileges=yes
ProtectSystem=full

[Install]
WantedBy=multi-user.target
"""


def _quoted(word: str) -> str:
    if not word.isprintable():
        raise InputError(f"{word!r} cannot go in a unit file: it holds a control character, or is not text")
    return '"' + word.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%") + '"'

"""The Python that tells openpilot's manager what to start. It goes at the end of `process_config.py`.

Every process is a `NativeProcess`, so that the manager imports nothing of ours, and its signals reach the daemon.
"""

from collections.abc import Sequence

from selfdrive_e2e.firmware_shims.services import PUBLISHED

SHADOW_NAME = "selfdrive_e2e_shadow"
BRIDGE_FOLDER = "cereal/messaging"

# selfdrived disengages when a process that should be running is not.
_UNWATCHED = """\
class _UnwatchedProcess(NativeProcess):
  def get_process_state_msg(self):
    state = super().get_process_state_msg()
    state.shouldBeRunning = False  # its end must not disengage openpilot
    return state

"""


def daemon_processes(command: Sequence[str], *, shadow: bool) -> str:
    """In control the daemon takes modeld's name, so openpilot treats its end as it would modeld's."""
    if shadow:
        return "# Shadow: the stock model drives.\n" + _UNWATCHED + _entry(SHADOW_NAME, ".", command, watched=False)
    return "# Control: selfdrive-e2e drives.\n" + _entry("modeld", ".", command, watched=True)


def bridge_processes(companion: str, *, shadow: bool) -> str:
    """One bridge carries every service out. In control, a second brings the model's back, and stands for modeld."""
    outward = _UNWATCHED + _entry("bridge", BRIDGE_FOLDER, ["./bridge"], watched=False)
    if shadow:
        return "# Shadow: the stock model drives, and a companion can listen.\n" + outward
    inward = _entry("modeld", BRIDGE_FOLDER, ["./bridge", companion, ",".join(PUBLISHED)], watched=True)
    return "# Control: a companion drives.\n" + outward + inward


def _entry(name: str, folder: str, command: Sequence[str], *, watched: bool) -> str:
    # Escaped to ASCII, so that any path stays a string, in any encoding of the file.
    return (
        f"managed_processes[{name!a}] = {'NativeProcess' if watched else '_UnwatchedProcess'}(\n"
        f"  {name!a}, {folder!a},\n"
        f"  {list(command)!a},\n"
        "  managed_processes['modeld'].should_run)\n"
    )

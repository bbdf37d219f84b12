"""The Python that tells openpilot's manager what to start. It goes at the end of `process_config.py`.

Every process is a `NativeProcess`, so that the manager imports nothing of ours, and its signals reach the daemon.
"""

from collections.abc import Sequence

from selfdrive_e2e.firmware_shims.checkout import Checkout
from selfdrive_e2e.firmware_shims.services import PUBLISHED

SHADOW_NAME = "selfdrive_e2e_shadow"

# selfdrived disengages when a process that should be running is not.
_UNWATCHED = """\
class _UnwatchedProcess(NativeProcess):
  def get_process_state_msg(self):
    state = super().get_process_state_msg()
    state.shouldBeRunning = False  # its end must not disengage openpilot
    return state

"""
_ANY_MODEL = """\
_models = [_process for _name, _process in managed_processes.items() if _name in {models!a}]
def _a_model_should_run(*args, **kwargs):
  return any(model.should_run(*args, **kwargs) for model in _models)

"""
_NO_OTHER_MODEL = """\
for _model in _models:
  _model.enabled = False  # a second publisher would displace ours
"""


def bridge_folder(checkout: Checkout) -> str:
    return (checkout.package_root / "cereal" / "messaging").relative_to(checkout.root).as_posix()


def daemon_processes(command: Sequence[str], models: Sequence[str], *, shadow: bool) -> str:
    """In control the daemon takes modeld's name, so openpilot treats its end as it would modeld's.

    `models` are the manager's names for the processes that run a driving model.
    """
    if shadow:
        entry = _entry(SHADOW_NAME, ".", command, models, watched=False)
        return "# Shadow: the stock model drives.\n" + _any_model(models) + _UNWATCHED + entry
    return "# Control: selfdrive-e2e drives.\n" + _any_model(models) + _in_place_of_models(".", command, models)


def bridge_processes(checkout: Checkout, companion: str, models: Sequence[str], *, shadow: bool) -> str:
    """One bridge carries every service out. In control, a second brings the model's back, and stands for modeld."""
    folder = bridge_folder(checkout)
    outward = _any_model(models) + _UNWATCHED + _entry("bridge", folder, ["./bridge"], models, watched=False)
    if shadow:
        return "# Shadow: the stock model drives, and a companion can listen.\n" + outward
    inward = ["./bridge", companion, ",".join(map(checkout.wire_name, PUBLISHED))]
    return "# Control: a companion drives.\n" + outward + _in_place_of_models(folder, inward, models)


def _any_model(models: Sequence[str]) -> str:
    return _ANY_MODEL.format(models=list(models)) if len(models) > 1 else ""


def _in_place_of_models(folder: str, command: Sequence[str], models: Sequence[str]) -> str:
    return _entry("modeld", folder, command, models, watched=True) + (_NO_OTHER_MODEL if len(models) > 1 else "")


def _entry(name: str, folder: str, command: Sequence[str], models: Sequence[str], *, watched: bool) -> str:
    should_run = "_a_model_should_run" if len(models) > 1 else "managed_processes['modeld'].should_run"
    # Escaped to ASCII, so that any path stays a string, in any encoding of the file.
    return (
        f"managed_processes[{name!a}] = {'NativeProcess' if watched else '_UnwatchedProcess'}(\n"
        f"  {name!a}, {folder!a},\n"
        f"  {list(command)!a},\n"
        f"  {should_run})\n"
    )

import os
import signal
import subprocess
import sys

import pytest

from selfdrive_e2e import __version__
from selfdrive_e2e.cli import COMMANDS, doctor, main

HEAVY = {"av", "capnp", "cv2", "numpy", "onnxruntime", "pydantic", "torch", "zmq"}
MAIN_THEN_LIST_MODULES = """
import atexit, sys
from selfdrive_e2e.cli import main
atexit.register(lambda: print(*sys.modules))
sys.exit(main())
"""


def python(*arguments, **options):
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)


def imported_by(*arguments):
    result = python("-c", MAIN_THEN_LIST_MODULES, *arguments)
    assert result.returncode == 0, result.stderr
    return set(result.stdout.splitlines()[-1].split())


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)], ids=" ".join)
def test_help_imports_nothing_heavy(command):
    modules = imported_by(*command, "--help")
    assert "argparse" in modules
    assert not modules & HEAVY


def test_running_the_policy_imports_no_extra(make_bundle):
    modules = imported_by("doctor", "--model", make_bundle())
    assert "onnxruntime" in modules
    assert not modules & {"torch", "onnx", "safetensors"}


def test_running_the_policy_leaves_no_telemetry_behind(make_bundle, tmp_path):
    environment = {"HOME": str(tmp_path), "PATH": os.environ["PATH"]}
    assert python("-m", "selfdrive_e2e", "doctor", "--model", make_bundle(), env=environment).returncode == 0
    assert list(tmp_path.iterdir()) == []


def test_version(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["--version"])
    assert (stop.value.code, capsys.readouterr().out) == (0, f"selfdrive-e2e {__version__}\n")


@pytest.mark.parametrize("arguments", [[], ["fly"], ["doctor", "--mod", "x"]])
def test_a_usage_error_exits_with_two(arguments):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == 2


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        (lambda args: open("/no/such/[file]"), 1, "/no/such/[file]: No such file or directory"),  # noqa: SIM115
        (lambda args: signal.default_int_handler(signal.SIGINT, None), 130, "interrupted"),
        (lambda args: __import__("torch"), 1, 'pip install ".[train]"'),
        (lambda args: __import__("onnx"), 1, 'pip install ".[export]"'),
    ],
)
def test_an_expected_failure_is_one_line(monkeypatch, capsys, command, status, message):
    monkeypatch.setattr(doctor, "run", command)
    for extra in ("torch", "onnx"):
        monkeypatch.setitem(sys.modules, extra, None)
    assert main(["doctor"]) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_doctor_fails_when_the_model_gives_no_valid_step(make_bundle, capsys):
    assert main(["doctor", "--model", str(make_bundle(curvature=float("nan")))]) == 1
    (failure,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("FAIL"))
    assert "not finite: curvature" in failure

"""The advice is read as pip would read it. The driver is a library that knows only its version."""

import ctypes
import shlex
import shutil
import subprocess

import pytest
from packaging.requirements import Requirement

from selfdrive_e2e.backends import install_advice as advice


@pytest.fixture
def machine(monkeypatch, tmp_path):
    def set_up(cuda, jetson=False):
        monkeypatch.setattr(advice, "driver_cuda_major", lambda: cuda)
        monkeypatch.setattr(advice, "JETPACK_RELEASE", tmp_path if jetson else tmp_path / "absent")

    return set_up


def wanted(text):
    requirements = map(Requirement, shlex.split(text.rpartition("pip install ")[2]))
    return {each.name: each.specifier for each in requirements}


@pytest.mark.parametrize(("driver", "cuda"), [(11, 12), (12, 12), (13, 13), (14, 13), (None, 13)])
def test_every_package_is_built_for_a_cuda_that_the_driver_runs(machine, driver, cuda):
    machine(driver)
    providers, direct = wanted(advice.for_providers(tensorrt=True)), wanted(advice.for_tensorrt())
    builds = {"1.26.0": 12, "1.27.0": 13, "1.32.0": 13}
    assert {builds[version] for version in providers["onnxruntime-gpu"].filter(builds)} == {cuda}
    for packages in (providers, direct, wanted(advice.for_bindings())):
        assert [int(version[:2]) for version in packages["cuda-bindings"].filter(["12.9.2", "13.5.1"])] == [cuda]
    assert "11.4" in direct[f"tensorrt-cu{cuda}"] and "11.4" not in providers[f"tensorrt-cu{cuda}"]
    assert ("Install one" in advice.for_providers()) == (driver in (11, None))


def test_a_jetsons_own_builds_are_never_replaced_from_the_index(machine):
    machine(12, jetson=True)
    for text in (advice.for_providers(), advice.for_providers(tensorrt=True), advice.for_tensorrt()):
        assert "JetPack" in text
        assert wanted(text).keys() <= {"WHEEL", "cuda-bindings"} and "13.0" not in wanted(text)["cuda-bindings"]


@pytest.mark.skipif(not shutil.which("cc"), reason="the stand-in driver needs a C compiler")
def test_the_version_is_asked_of_the_driver(monkeypatch, tmp_path):
    load = ctypes.CDLL
    monkeypatch.setattr(ctypes, "CDLL", lambda name: load(tmp_path / name))
    assert advice.driver_cuda_major() is None
    source = b"int cuDriverGetVersion(int *version) { *version = 12060; return 0; }"
    subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "libcuda.so.1"], input=source, check=True)
    assert advice.driver_cuda_major() == 12

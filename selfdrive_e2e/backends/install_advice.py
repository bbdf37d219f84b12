"""What to install for this machine's GPU. A package built for a newer CUDA than the driver's does not load."""

import ctypes
from pathlib import Path

JETPACK_RELEASE = Path("/etc/nv_tegra_release")

OLDEST_PROVIDERS = (1, 23)  # earlier builds of onnxruntime-gpu crash as they load in our checks
_OLDEST = ".".join(map(str, OLDEST_PROVIDERS))

# By CUDA's major version.
_ONNX_RUNTIME = {12: f">={_OLDEST},<1.27", 13: ">=1.27"}
_BINDINGS = {12: '"cuda-bindings>=12.9.2,<13"', 13: '"cuda-bindings>=13,<14"'}
_UNINSTALL = "pip uninstall -y onnxruntime onnxruntime-gpu"  # they write the same files, so one alone breaks the other


def driver_cuda_major() -> int | None:
    """The newest CUDA that the driver runs, or None without one. This starts no GPU, and needs no package."""
    version = ctypes.c_int()
    try:
        status = ctypes.CDLL("libcuda.so.1").cuDriverGetVersion(ctypes.byref(version))
    except (OSError, AttributeError):
        return None
    return version.value // 1000 if status == 0 and version.value else None


def for_bindings() -> str:
    cuda, lead = _target()
    return f"{lead} pip install {_BINDINGS[cuda]}"


def for_tensorrt() -> str:
    cuda, lead = _target()
    if JETPACK_RELEASE.exists():
        return f"Use JetPack's, in a virtual environment made with --system-site-packages. {for_bindings()}"
    return f'{lead} pip install "tensorrt-cu{cuda}>=10.3,<12" {_BINDINGS[cuda]}'


def for_providers(*, tensorrt: bool = False) -> str:
    """ONNX Runtime's wheels are built for TensorRT 10."""
    cuda, lead = _target()
    if JETPACK_RELEASE.exists():
        return (
            f"On a Jetson, first get a wheel of onnxruntime-gpu {_OLDEST} or later that was built for your JetPack. "
            f"{lead} {_UNINSTALL} && pip install WHEEL {_BINDINGS[cuda]}"
        )
    packages = f'"onnxruntime-gpu[cuda,cudnn]{_ONNX_RUNTIME[cuda]}" {_BINDINGS[cuda]}'
    return f"{lead} {_UNINSTALL} && pip install {packages}" + (f' "tensorrt-cu{cuda}<11"' if tensorrt else "")


def _target() -> tuple[int, str]:
    """The CUDA to install for, and the words that lead to the command. A driver also runs earlier versions."""
    found, oldest, newest = driver_cuda_major(), min(_BINDINGS), max(_BINDINGS)
    if found is None:
        return newest, f"There is no NVIDIA driver here. Install one for CUDA {newest}, then run:"
    if found < oldest:
        return oldest, f"This driver's CUDA {found} is too old. Install one for CUDA {oldest} or later, then run:"
    return min(found, newest), f"For this driver's CUDA {found}, run:"

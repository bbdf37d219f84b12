"""Hollow copies of NVIDIA's shared libraries, so that the real Python bindings load on a machine without them."""

import re
import subprocess

# cuda-bindings finds every driver function through this one. `driver.py` answers it.
DRIVER = """
void *(*find_function)(const char *);
int cuGetProcAddress_v2(const char *name, void **function, int version, unsigned long long flags, int *status) {
    *function = find_function(name);
    return 0;
}
"""

# Enough of the CUDA runtime for ONNX Runtime to place a graph and to launch it. Its kernels do nothing.
RUNTIME = """
#include <stdlib.h>
#include <string.h>
void *graph_stream;
int graph_launches;
static char handle;
int cudaGetDevice(int *device) { return *device = 0; }
int cudaGetDeviceCount(int *count) { *count = 1; return 0; }
int cudaGetDeviceProperties(int *properties) { for (int i = 64; i < 200; i++) properties[i] = 8; return 0; }
int cudaMalloc(void **memory, size_t size) { return posix_memalign(memory, 256, size); }
int cudaMallocHost(void **memory, size_t size) { return posix_memalign(memory, 256, size); }
int cudaMemcpy(void *to, void *from, size_t size) { memmove(to, from, size); return 0; }
int cudaMemcpyAsync(void *to, void *from, size_t size) { memmove(to, from, size); return 0; }
int cudaStreamIsCapturing(void *stream, int *status) { return *status = 0; }
int cudaStreamEndCapture(void *stream, void **graph) { *graph = &handle; return 0; }
int cudaGraphInstantiate(void **executable) { *executable = &handle; return 0; }
int cudaGraphLaunch(void *executable, void *stream) { graph_stream = stream; graph_launches++; return 0; }
const char *cudaGetErrorString(void) { return "hollow"; }
"""

_NVIDIA_LIBRARY = re.compile(r"\[(lib(?:cu|nv)\w+\.so\.\d+)\]")
_NVIDIA_SYMBOL = re.compile(r"^ +U ((?:_*cu|create|get(?:Inf|Nv|Plu|Bui)|initLib)\w+)(?:@(\S+))?$", re.MULTILINE)


def build_libraries(folder, binary):
    """Write into `folder` the driver, and each NVIDIA library that `binary` needs. Other functions return 0."""
    symbols = {library: [] for library in ("libcuda.so.1", *_NVIDIA_LIBRARY.findall(_output("readelf", "-d", binary)))}
    # A symbol without a version may come from any library that the binary needs.
    any_library = next((name for name in symbols if name.startswith("libnvinfer.")), "libcuda.so.1")
    for symbol, library in _NVIDIA_SYMBOL.findall(_output("nm", "-D", "-u", binary)):
        symbols[library or any_library].append(symbol)
    for library, names in symbols.items():
        source = {"libcuda": DRIVER, "libcudart": RUNTIME}.get(library.partition(".")[0], "")
        source += "".join(f"long {name}(void) {{ return 0; }}\n" for name in names if f"{name}(" not in source)
        command = ["cc", "-w", "-shared", "-fPIC", f"-Wl,-soname,{library},--default-symver", "-xc", "-"]
        subprocess.run([*command, "-o", folder / library], input=source, text=True, check=True)
    return folder


def _output(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout

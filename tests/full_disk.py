"""A disk with little room, made of the kernel's own limit on a file's size."""

import resource
import sys
from contextlib import contextmanager


@contextmanager
def room_for(size_bytes):
    """Writes past it fail with "File too large". Print nothing inside: pytest captures output in a file."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    no_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True  # an import would keep a truncated .pyc
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        sys.dont_write_bytecode = no_bytecode

"""C++ kernels and their Cython bindings."""

"""Builds the compiled hot path. Without a C compiler the install goes on without it."""

from Cython.Build import cythonize
from setuptools import Extension, setup

core = Extension(
    "hlingest.native.core",
    ["hlingest/native/core.pyx"],
    extra_compile_args=["-O3", "-g0"],
)
extensions = cythonize([core], build_dir="build/cython")
for extension in extensions:
    extension.optional = True  # cythonize does not carry this over
setup(ext_modules=extensions)

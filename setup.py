"""Builds the compiled hot path. Without a C compiler the install goes on without it."""

import os

from Cython.Build import cythonize
from setuptools import Extension, setup

SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
sanitize = bool(os.environ.get("SANITIZE"))
is_quick_build = "-O0" in os.environ.get("CFLAGS", "").split()
optimization = [] if is_quick_build else ["-O1" if sanitize else "-O3"]

core = Extension(
    "hlingest.native.core",
    ["hlingest/native/core.pyx"],
    extra_compile_args=[*optimization, *(SANITIZERS if sanitize else ["-g0"])],
    extra_link_args=SANITIZERS if sanitize else [],
)
extensions = cythonize([core], build_dir="build/cython")
for extension in extensions:
    extension.optional = not sanitize  # cythonize does not carry this over
setup(ext_modules=extensions)

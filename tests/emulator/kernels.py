"""The CUDA driver: CuPy's kernel source, compiled by g++ and run as one thread."""

import ctypes
import os
import re
import subprocess
import threading
from functools import cache
from hashlib import sha256
from importlib.util import find_spec
from pathlib import Path

from cupy_backends.cuda.api import driver

from tests.emulator.capsules import replace
from tests.emulator.ledger import as_the_device, note

PRELUDE = Path(__file__).with_name("prelude.h")
HEADERS = Path(find_spec("cupy").origin).parent / "_core" / "include"
COMPILER = [
    "g++",
    "-std=c++17",
    "-O1",
    "-finline-functions",
    "-fno-semantic-interposition",
    "-fwrapv",
    "-fPIC",
    "-fpermissive",
    "-w",
    f"-I{HEADERS}",
]
COOPERATIVE = re.compile("scan|bsum|blocked")
"""Kernels whose threads must run side by side. `libraries` supplies their results."""

requested = {}
"""The options for each source that CuPy has asked to have compiled."""
sources, functions = [None], [None]
"""A handle is a place in one of these, and never 0."""


def _digest(text):
    return sha256(text.encode()).hexdigest()[:24]


def _build(target, *arguments, source=None):
    """Compile under a private name first, since other processes share the cache."""
    if not target.exists():
        private = target.with_suffix(f".{os.getpid()}-{threading.get_ident()}")
        subprocess.run([*COMPILER, *arguments, "-o", private], input=source, text=True, check=True)
        private.replace(target)
    return target


@cache
def _folder():
    """The cache for this prelude and this CuPy, with the prelude compiled."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    key = _digest(
        str(COMPILER[:-1]) + PRELUDE.read_text() + (HEADERS / "cupy/carray.cuh").read_text()
    )
    folder = home / "discogpu-emulator" / key
    folder.mkdir(parents=True, exist_ok=True)
    _build(folder / "prelude.h.gch", "-x", "c++-header", PRELUDE)
    return folder


def _for_one_thread(source):
    """A reduction shares its work among a block of 512 threads, which must become one."""
    source = re.sub(r"#include.*", "", source)
    if "_sdata_raw" not in source:
        return source
    source = source.replace("512 >> __popc", "1 >> __popc").replace("512 / 2", "0")
    return source.replace("_tid = threadIdx.x;", "_tid = 0;\n#define _block_stride 1\n")


def _load(image):
    sources.append(image.decode())
    return len(sources) - 1


def _function(module, name):
    run = None
    if not COOPERATIVE.search(name):
        entry = f'extern "C" void launch(void** v, long* n) {{ emulator::run({name}, v, n); }}'
        source = f"{_for_one_thread(sources[module])}\n{entry}"
        flags = ["-include", _folder() / "prelude.h", "-shared", "-x", "c++", "-"]
        run = ctypes.CDLL(_build(_folder() / f"{_digest(source)}.so", *flags, source=source)).launch
        run.argtypes, run.restype = [ctypes.c_void_p, ctypes.c_void_p], None
    functions.append((name, run))
    return len(functions) - 1


@as_the_device
def _launch(function, grid_x, grid_y, grid_z, x, y, z, shared, stream, values, extra):
    assert grid_x > 0, "CUDA refuses an empty grid"
    assert max(grid_y, grid_z) < 2**16, "CUDA refuses so large a grid"
    name, run = functions[function]
    counts = (ctypes.c_long * 3)()
    if run:
        run(values, counts)
    touched, terms, unread = counts
    note("elementwise", name, touched - unread if name == "cupy_take" else touched, terms)


def install_driver():
    replace(
        driver,
        moduleLoadData=_load,
        moduleGetFunction=_function,
        launchKernel=_launch,
        moduleUnload=lambda module: None,
    )


def install_compiler():
    """In place of NVRTC, hand the source itself to the driver."""
    from cupy.cuda import compiler, function

    def as_module(source, options=(), *_, **__):
        requested[source] = options
        module = function.Module()
        module.load(source.encode())
        return module

    compiler._compile_module_with_cache = as_module

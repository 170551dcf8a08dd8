"""Numba decorators, and the compile cache that they share."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numba
import rocket_fft
from llvmlite import binding

Function = TypeVar("Function", bound=Callable[..., Any])

# A `prange` index is unsigned. Cast to int64, it lets each callee be compiled only once.
if TYPE_CHECKING:
    prange, int64 = range, int
else:
    prange, int64 = numba.prange, numba.int64

_njit: Any = numba.njit
# Fused multiply-add only: NaN and infinity must survive, so that they are noticed.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_INNER = dict(_OPTIONS, no_cpython_wrapper=True, no_cfunc_wrapper=True)
_LEAF = dict(_INNER, _nrt=False)


def _build_key() -> str:
    """A hash of all that decides the machine code.

    Numba checks only a kernel's own file, and would miss a change to what the kernel calls.
    """
    versions = (sys.version, numba.__version__, rocket_fft.__version__, __file__)
    processor = (binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten())
    digest = hashlib.sha256(repr((versions, processor)).encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:20]


def _cache_folder() -> Path | None:
    """The first writable place for the cache. The installed package is never one."""
    key = _build_key()
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    scratch = os.environ.get("TMPDIR") or "/tmp"
    roots = [Path(base, "fastnet") for base in (os.environ.get("NUMBA_CACHE_DIR"), home) if base]
    for root in (*roots, Path(scratch, f"fastnet-{os.getuid()}")):
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Cached code gets executed, so another user's folder will not do.
            if root.stat().st_uid == os.getuid():
                (root / key).mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=root / key).close()
                return root / key
        except OSError:
            continue
    return None


CACHE = _cache_folder()


def kernel(function: Function) -> Function:
    """A cached, parallel entry point. Its `prange` loops run over fixed blocks of the grid."""
    # Numba reads the cache's place when it decorates. Other users of Numba keep theirs.
    config: Any = numba.config
    theirs, config.CACHE_DIR = config.CACHE_DIR, str(CACHE)
    try:
        # Only `prange` is parallel: Numba's own reductions depend on the thread count.
        parallel = {"prange": True} | dict.fromkeys(
            (
                "comprehension",
                "reduction",
                "inplace_binop",
                "setitem",
                "numpy",
                "stencil",
                "fusion",
            ),
            False,
        )
        options = dict(_OPTIONS, parallel=parallel, cache=CACHE is not None, nogil=True)
        return cast(Function, _njit(**options, no_cfunc_wrapper=True)(function))
    finally:
        config.CACHE_DIR = theirs


def serial(function: Function) -> Function:
    """A part of a kernel, callable from compiled code only."""
    return cast(Function, _njit(**_INNER)(function))


def leaf(function: Function) -> Function:
    """A part of a kernel that makes no array. It is spared Numba's atomic reference counts."""
    return cast(Function, _njit(**_LEAF)(function))


def inline(function: Function) -> Function:
    """A scalar function that must be inlined for the loop around it to vectorise."""
    return cast(Function, _njit(**_LEAF, forceinline=True)(function))


def summing(function: Function) -> Function:
    """A sum that may be reordered into SIMD lanes.

    Its loop must not write. The compiler would then pick the scalar or the SIMD order by the
    arrays' addresses, and a repeated run could give other bits.
    """
    options = dict(_LEAF, fastmath={"contract", "reassoc"})
    return cast(Function, _njit(**options)(function))

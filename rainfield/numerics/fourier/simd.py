"""Several real or complex numbers as one value inside a numba kernel.

The spectral kernels run one short recursion for thousands of wavenumbers. With these values a
kernel reads like the equations of a single wavenumber, and each operation compiles to vector
instructions for eight. LLVM does not find that form by itself in loops over so many arrays.

Arrays keep a value's `WIDTH` lanes on their last axis, and a complex value takes two neighbouring
places on the axis before it. Values have + - *, `.real`, `.imag` and the functions below.

The vectors need numba's internals. Without those, or with RAINFIELD_SIMD=0, a value is one plain
number, and the same kernels give the same results to within rounding.
"""

import math
import os
import warnings
from importlib import import_module
from types import ModuleType

import numpy as np

_CACHE_LINE = 8  # numbers


def _implementation() -> ModuleType:
    if os.environ.get("RAINFIELD_SIMD") != "0":
        try:
            return import_module("rainfield.numerics.fourier.simd_vectors")
        except (ImportError, AttributeError) as error:
            warnings.warn(
                f"This numba does not support rainfield's SIMD kernels ({error}), so slower ones "
                "are used. Install the numba that rainfield requires, or set RAINFIELD_SIMD=0.",
                RuntimeWarning,
                stacklevel=2,
            )
    return import_module("rainfield.numerics.fourier.simd_plain")


_chosen = _implementation()
WIDTH: int = _chosen.WIDTH
CACHE = WIDTH > 1
"""For every kernel that uses this module. Numba's cache cannot tell the two widths apart."""
real_at = _chosen.real_at
complex_at = _chosen.complex_at
put = _chosen.put
pair = _chosen.pair
conj = _chosen.conj
dot = _chosen.dot
inverse = _chosen.inverse
root = _chosen.root


def zeros(*shape: int) -> np.ndarray:
    """An array of this shape with a last axis of lanes, aligned to the processor's cache lines."""
    size = math.prod(shape) * WIDTH
    memory = np.zeros(size + _CACHE_LINE)
    skip = -memory.ctypes.data // 8 % _CACHE_LINE
    return memory[skip : skip + size].reshape(*shape, WIDTH)


def copy(array: np.ndarray) -> np.ndarray:
    """A copy that is aligned in memory as the kernels need."""
    aligned = zeros(*array.shape[:-1])
    aligned[:] = array
    return aligned

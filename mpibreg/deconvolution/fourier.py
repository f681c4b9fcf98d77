"""Real FFTs over all axes, unscaled: by DUCC where it is installed, which is about twice as quick, or else by SciPy."""

from scipy import fft

from mpibreg.arrays import Array

try:
    from ducc0 import fft as ducc
except ImportError:
    ducc = None


def quick_length(least: int) -> int:
    return int(fft.next_fast_len(least, real=True))


def forward(values: Array, threads: int) -> Array:
    return ducc.r2c(values, nthreads=threads) if ducc else fft.rfftn(values, workers=threads)


def backward(transform: Array, shape: tuple[int, ...], threads: int) -> Array:
    """The transform is written over."""
    if ducc:
        return ducc.c2r(transform, lastsize=shape[-1], forward=False, allow_overwriting_input=True, nthreads=threads)
    return fft.irfftn(transform, shape, norm="forward", overwrite_x=True, workers=threads)

"""The masses of a sum on an even grid, with a bound on their rounding errors.

One FFT errs by about 1e-16 of the peak everywhere, which swamps a far tail. Here each block is
transformed by itself, so an error is that share of the blocks that meet there, and no more.
"""

import math

import numpy as np

from imprel.compiler.arrays import Floats

# Up to this many products the direct sum, all of whose terms are positive, is as quick.
_DIRECT = 2**22
_BLOCKS = 32
# Times log2(length) |a| |b|. Percival (2003) proves about 11 units in the last place.
_FFT_ERROR = 64 * 2.0**-53


def convolve(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    length = len(first) + len(second) - 1
    if len(first) * len(second) <= _DIRECT:
        return np.convolve(first, second), np.zeros(length)
    size = 2 ** math.ceil(math.log2(max(len(first), len(second)) / _BLOCKS))
    a, b = (np.pad(x, (0, -len(x) % size)).reshape(-1, size) for x in (first, second))
    left, right = np.fft.rfft(a, 2 * size), np.fft.rfft(b, 2 * size)
    spectra = np.zeros((len(a) + len(b) - 1, size + 1), dtype=complex)
    for at, row in enumerate(left):
        spectra[at : at + len(b)] += row * right
    pieces = np.fft.irfft(spectra, 2 * size)
    masses = np.zeros((len(pieces) + 1, size))
    masses[:-1] += pieces[:, :size]
    masses[1:] += pieces[:, size:]
    errors = np.convolve(np.convolve(_norms(a), _norms(b)), [1, 1])
    errors *= _FFT_ERROR * math.log2(2 * size)
    return masses.ravel()[:length], np.repeat(errors, size)[:length]


def _norms(blocks: Floats) -> Floats:
    """From above, and with no square that could underflow."""
    return np.sqrt(blocks.max(axis=1)) * np.sqrt(blocks.sum(axis=1))

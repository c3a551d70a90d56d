"""Exponentials and logarithms of packs, to about one unit in the last place.

LLVM would call the C library once a lane. Those named 32 are for float32, the others for float64.
"""

from math import inf, nan

from proxtorch.kernels.cpu._simd.compile import inline
from proxtorch.kernels.cpu._simd.packs import Pack, clamp, narrow, reinterpret, where

_LOG2_E = 1.4426950408889634
# ln 2 in two parts, the first so short that its integer multiples are exact.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds to an integer, and leaves that integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
_BITS_OF_ONE, _BITS_OF_ROOT_HALF = 0x3FF0000000000000, 0x3FE6A09E667F3BCD
_BITS_OF_2_TO_52, _MANTISSA = 0x4330000000000000, (1 << 52) - 1


@inline
def _expm1_near_zero(r: Pack) -> Pack:
    """Taylor's series for |r| ≤ ln(2)/2, in pairs so that the terms do not wait for each other."""
    r2 = r * r
    r4 = r2 * r2
    low = (1 / 2 + r * (1 / 6)) + r2 * (1 / 24 + r * (1 / 120))
    middle = (1 / 720 + r * (1 / 5040)) + r2 * (1 / 40320 + r * (1 / 362880))
    high = (1 / 3628800 + r * (1 / 39916800)) + r2 * (1 / 479001600 + r * (1 / 6227020800))
    return r + r2 * (low + r4 * (middle + r4 * high))


@inline
def _reduced(x: Pack) -> tuple[Pack, Pack]:
    """q and s such that exp(x) = 2·(1 + q)·s. The 2 keeps s finite wherever the result is."""
    x = clamp(x, -709, 710)
    rounded = x * _LOG2_E + (_ROUNDER + 1022)
    k = rounded - (_ROUNDER + 1022)
    scale = where(k < -1021, 0, reinterpret(reinterpret(rounded) << 52))
    return _expm1_near_zero(x - k * _LN2_HIGH - k * _LN2_LOW), scale


@inline
def exp(x: Pack) -> Pack:
    """Results below 3e-308 are zero."""
    q, scale = _reduced(x)
    return (2 * q + 2) * scale


@inline
def expm1(x: Pack) -> Pack:
    q, scale = _reduced(x)
    return 2 * (q * scale + (scale - 0.5))


@inline
def log(x: Pack) -> Pack:
    subnormal = x < 1e-300
    bits = reinterpret(where(subnormal, x * 2.0**100, x)) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    k = reinterpret((bits >> 52) | _BITS_OF_2_TO_52) - (2.0**52 + 1023)
    k = where(subnormal, k - 100, k)
    mantissa = reinterpret((bits & _MANTISSA) + _BITS_OF_ROOT_HALF)  # in [√½, √2)
    s = (mantissa - 1) / (mantissa + 1)
    s2 = s * s
    s4 = s2 * s2
    odd = 2 / 3 + s4 * (2 / 7 + s4 * (2 / 11 + s4 * (2 / 15 + s4 * (2 / 19))))
    even = 2 / 5 + s4 * (2 / 9 + s4 * (2 / 13 + s4 * (2 / 17 + s4 * (2 / 21))))
    result = k * _LN2_HIGH + (2 * s + (s * s2 * (odd + s2 * even) + k * _LN2_LOW))
    result = where(x == 0, -inf, where(x == inf, inf, result))
    return where(x >= 0, result, nan)


@inline
def log1p(x: Pack) -> Pack:
    u = 1 + x
    return log(u) + where((u > 0) & (u < inf), (x - (u - 1)) / u, 0)


@inline
def exp32(x: Pack) -> Pack:
    """Saturates at about 1e-38 and 1e38."""
    x = clamp(x, -87, 88)
    rounded = x * _LOG2_E + (1.5 * 2.0**23 + 127)
    k = rounded - (1.5 * 2.0**23 + 127)
    r = x - k * 0.693359375 + k * 2.12194440e-4
    r2 = r * r
    tail = (1 / 24 + r * (1 / 120)) + r2 * (1 / 720 + r * (1 / 5040))
    series = (1 + r) + r2 * ((1 / 2 + r * (1 / 6)) + r2 * tail)
    return series * reinterpret(reinterpret(rounded) << 23)


@inline
def log32(x: Pack) -> Pack:
    """For normal, positive, finite numbers only."""
    bits = reinterpret(x) + (0x3F800000 - 0x3F3504F3)
    mantissa = reinterpret((bits & 0x7FFFFF) + 0x3F3504F3)
    s = (mantissa - 1) / (mantissa + 1)
    s2 = s * s
    series = s * (2 + s2 * (2 / 3 + s2 * (2 / 5 + s2 * (2 / 7 + s2 * (2 / 9)))))
    return narrow((bits >> 23) - 127) * 0.6931471805599453 + series

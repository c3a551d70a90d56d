"""Exponentials and logarithms of float64 packs, to about one unit in the last place.

LLVM would call the C library once a lane.
"""

from math import inf, nan

from proxtorch.kernels.cpu._simd.compile import inline
from proxtorch.kernels.cpu._simd.packs import Pack, clamp, reinterpret, where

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
def _power_of_two(k: Pack) -> Pack:
    return reinterpret(reinterpret(k + (_ROUNDER + 1023)) << 52)


@inline
def exp(x: Pack) -> Pack:
    x = clamp(x, -746, 710)
    k = (x * _LOG2_E + _ROUNDER) - _ROUNDER
    reduced = _expm1_near_zero(x - k * _LN2_HIGH - k * _LN2_LOW) + 1
    # In two halves, as 2^k itself may not be representable.
    half = (k * 0.5 + _ROUNDER) - _ROUNDER
    return reduced * _power_of_two(half) * _power_of_two(k - half)


@inline
def expm1(x: Pack) -> Pack:
    return where(abs(x) < 0.34, _expm1_near_zero(x), exp(x) - 1)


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

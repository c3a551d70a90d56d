"""Exponentials and logarithms of vectors, to about one unit in the last place.

LLVM would call the C library once a lane.
"""

from collections.abc import Sequence
from math import factorial, inf, nan
from typing import NamedTuple

from proxtorch.compiler.cpu._ir import Operand, Type, Value

_LOG2_E = 1.4426950408889634


class _Format(NamedTuple):
    integer: str
    mantissa_bits: int
    bias: int
    #: ln 2 in two parts, the first so short that its integer multiples are exact.
    ln2_high: float
    ln2_low: float
    bits_of_root_half: int
    #: Beyond it, an exponential overflows or vanishes.
    largest_exponent: int
    exp_terms: int
    log_terms: int


_FORMATS = {
    "float": _Format("i32", 23, 127, 0.693359375, -2.12194440e-4, 0x3F3504F3, 89, 7, 4),
    "double": _Format(
        "i64", 52, 1023, 0.6931471803691238, 1.9082149292705877e-10, 0x3FE6A09E667F3BCD, 710, 13, 10
    ),
}


def _polynomial(x: Value, coefficients: Sequence[Operand]) -> Value:
    """Estrin's scheme, in which the terms do not wait for each other."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
        odd = coefficients[len(coefficients) // 2 * 2 :]
        coefficients, x = [*(low + x * high for low, high in pairs), *odd], x * x
    return x.like(coefficients[0])


def _reduced(x: Value) -> tuple[Value, Value]:
    """q and s such that exp(x) = 2·(1 + q)·s. The 2 keeps s finite wherever the result is."""
    form = _FORMATS[x.type.element]
    limit = form.largest_exponent
    x = (x < 1 - limit).select(1 - limit, (x > limit).select(limit, x))
    # Adding this rounds to an integer, and leaves the exponent of s in the low bits.
    rounder = 1.5 * 2.0**form.mantissa_bits + form.bias - 1
    rounded = x * _LOG2_E + rounder
    k = rounded - rounder
    scale = (rounded.convert("bitcast", form.integer) << form.mantissa_bits).convert(
        "bitcast", x.type.element
    )
    r = x - k * form.ln2_high - k * form.ln2_low
    series = _polynomial(r, [1 / factorial(n) for n in range(2, form.exp_terms + 1)])
    return r + r * r * series, (k < 2 - form.bias).select(0.0, scale)


def exp(x: Value) -> Value:
    """A result that would be subnormal is zero."""
    q, scale = _reduced(x)
    return (2 * q + 2) * scale


def expm1(x: Value) -> Value:
    q, scale = _reduced(x)
    return 2 * (q * scale + (scale - 0.5))


def log(x: Value) -> Value:
    form, element = _FORMATS[x.type.element], x.type.element
    width, lift = form.mantissa_bits, form.mantissa_bits + 1
    is_subnormal = x < 2.0 ** (1 - form.bias)
    bits = is_subnormal.select(x * 2.0**lift, x).convert("bitcast", form.integer)
    bits = bits + ((form.bias << width) - form.bits_of_root_half)
    k = ((bits >> width) | ((form.bias + width) << width)).convert("bitcast", element)
    k = k - (2.0**width + form.bias)
    k = is_subnormal.select(k - lift, k)
    # It lies in [√½, √2).
    mantissa = ((bits & ((1 << width) - 1)) + form.bits_of_root_half).convert("bitcast", element)
    s = (mantissa - 1) / (mantissa + 1)
    series = _polynomial(s * s, [2 / (2 * n + 3) for n in range(form.log_terms)])
    result = k * form.ln2_high + (2 * s + (s * (s * s) * series + k * form.ln2_low))
    result = x.compare("eq", 0.0).select(-inf, x.compare("eq", inf).select(inf, result))
    return (x >= 0.0).select(result, nan)


def log1p(x: Value) -> Value:
    u = 1 + x
    return log(u) + ((u > 0.0) & (u < inf)).select((x - (u - 1)) / u, 0.0)


def rsqrt(x: Value) -> Value:
    """AVX-512's estimate and a Newton step take a fifth of the time of a root and a division."""
    if x.type != Type("float", 16):  # No other processor gets so many lanes.
        return 1 / x.intrinsic("sqrt")
    every = x.code.constant(Type("i16"), -1)
    y = x.code.call(x.type, "llvm.x86.avx512.rsqrt14.ps.512", x, x.like(0.0), every)
    better = y + (0.5 * y) * (1 - x.times(y) * y)
    return better.compare("eq", better).select(better, y)  # The estimate is exact at 0 and ∞.


def pow(base: Value, exponent: Value) -> Value:
    size = exponent.compare("eq", 0.0).select(1.0, exp(exponent * log(base.intrinsic("fabs"))))

    def is_whole(x: Value) -> Value:
        return x.compare("eq", x.intrinsic("floor"))

    signed = is_whole(exponent * 0.5).select(size, is_whole(exponent).select(-size, nan))
    return (base < 0.0).select(signed, size)

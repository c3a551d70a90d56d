"""PyTorch's pointwise functions on symbols: a few primitives, and the rest in terms of them."""

import math
from collections.abc import Sequence
from functools import partial, reduce

import torch
from torch import Tensor

from proxtorch._checks.arguments import Number
from proxtorch.compiler._graph import REAL_TYPES, Untraceable
from proxtorch.compiler._symbol import FUNCTIONS, Symbol, defines, tape_of

COMPARISONS = "lt", "le", "gt", "ge", "eq", "ne"
_LOGIC = {"mul": "and", "add": "or", "minimum": "and", "maximum": "or"}
_LARGEST_MULTIPLIED_POWER = 8


def broadcast(*shapes: Sequence[int]) -> tuple[int, ...]:
    result = [1] * max(map(len, shapes))
    for shape in shapes:
        for k, size in enumerate(shape, len(result) - len(shape)):
            if size != 1:
                if result[k] not in (1, size):
                    raise Untraceable(f"the shapes {shapes} do not broadcast together")
                result[k] = size
    return tuple(result)


def _common_type(values: Sequence[Number]) -> torch.dtype:
    """PyTorch's rule: a tensor without dimensions counts only if there is no other."""
    tensors = [x for x in values if isinstance(x, Tensor) and x.dtype != torch.bool]
    reals = [x for x in tensors if x.dtype.is_floating_point]
    if reals:
        return reduce(torch.promote_types, [x.dtype for x in [y for y in reals if y.ndim] or reals])
    if any(isinstance(x, float) for x in values):
        return torch.get_default_dtype()
    if tensors or any(type(x) is int for x in values):
        raise Untraceable("it computes with integers")
    return torch.bool


def pointwise(op: str, *values: Number) -> Symbol:
    tape = tape_of(*values)
    assert tape is not None
    conditions = [tape.lift(values[0], torch.bool)] if op == "where" else []
    dtype = _common_type(values[len(conditions) :])
    operands = conditions + [
        as_type(tape.lift(_real(x, dtype), dtype), dtype) for x in values[len(conditions) :]
    ]
    if dtype == torch.bool:
        op = _LOGIC.get(op, op)
    if (op in ("and", "or", "xor", "not")) != (dtype == torch.bool) and op != "where":
        raise Untraceable(f"it takes {op} of {dtype}")
    shape = broadcast(*[x.node.shape for x in operands])
    return tape.record(op, operands, None, shape, torch.bool if op in COMPARISONS else dtype)


def _real(x: Number, dtype: torch.dtype) -> Number:
    """A tensor that kernels cannot read, such as one of integers, is converted once for all."""
    is_foreign = isinstance(x, Tensor) and x.dtype not in (*REAL_TYPES, torch.bool)
    return x.to(dtype) if isinstance(x, Tensor) and is_foreign and not x.is_complex() else x


def as_type(x: Symbol, dtype: torch.dtype) -> Symbol:
    if dtype == x.dtype:
        return x
    if dtype == torch.bool:
        return pointwise("ne", x, 0.0)
    if dtype not in REAL_TYPES:
        raise Untraceable(f"it computes with {dtype}")
    return x.tape.record("cast", [x], None, x.shape, dtype)


@defines("to", "type_as")
def _to(x: Tensor, *targets: object, **options: object) -> Tensor:
    dtype = x.dtype
    for target in (*targets, options.get("dtype"), options.get("device")):
        if isinstance(target, Tensor | torch.dtype):
            dtype = target.dtype if isinstance(target, Tensor) else target
        elif isinstance(target, str | torch.device) and torch.device(target).type != x.device.type:
            raise Untraceable("it moves a value to another device")
    if options.get("copy"):
        return x.clone().to(dtype)
    return as_type(x, dtype) if isinstance(x, Symbol) else x.to(dtype)


@defines("pow")
def _power(base: Number, exponent: Number) -> Tensor:
    if isinstance(base, Tensor) and not isinstance(exponent, Tensor):
        if exponent == 0.5:
            return base.sqrt()
        if exponent == int(exponent) and 1 <= abs(exponent) <= _LARGEST_MULTIPLIED_POWER:
            product = reduce(torch.mul, [base] * abs(int(exponent))).clone()
            return product if exponent > 0 else 1 / product
    return pointwise("pow", base, exponent)


@defines("clamp", "clip", "clamp_min")
def _clamp(x: Tensor, min: Number | None = None, max: Number | None = None) -> Tensor:
    """On the border, the derivative is ½ for a bound that is a tensor and else 0, as in PyTorch."""
    if min is not None:
        x = x.maximum(min) if isinstance(min, Tensor) else torch.where(x <= min, float(min), x)
    if max is not None:
        x = x.minimum(max) if isinstance(max, Tensor) else torch.where(x >= max, float(max), x)
    return x


@defines("sigmoid", "expit")
def _sigmoid(x: Tensor) -> Tensor:
    small = torch.where(x < 0, x, -x).exp()
    return torch.where(x < 0, small, 1.0) / (1 + small)


@defines("tanh")
def _tanh(x: Tensor) -> Tensor:
    fall = (2 * torch.where(x < 0, x, -x)).expm1()
    return torch.where(x < 0, fall, -fall) / (2 + fall)


@defines("softplus")
def _softplus(x: Tensor, beta: float = 1.0, threshold: float = 20.0) -> Tensor:
    return torch.where(beta * x > threshold, x, -_log_sigmoid(-beta * x) / beta)


@defines("log_sigmoid")
def _log_sigmoid(x: Tensor) -> Tensor:
    return torch.where(x < 0, x, 0.0) - torch.where(x < 0, x, -x).exp().log1p()


@defines("hypot")
def _hypot(a: Tensor, b: Tensor) -> Tensor:
    scale = torch.maximum(abs(a), abs(b)).detach()
    scale = torch.where((scale == 0) | (scale == math.inf), 1.0, scale)
    return scale * ((a / scale).square() + (b / scale).square()).sqrt()


@defines("nan_to_num")
def _nan_to_num(
    x: Tensor, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None
) -> Tensor:
    largest = torch.finfo(x.dtype).max
    y = torch.where(x == math.inf, largest if posinf is None else posinf, x)
    y = torch.where(x == -math.inf, -largest if neginf is None else neginf, y)
    return torch.where(x != x, nan, y)


@defines("lerp")
def _lerp(start: Tensor, end: Tensor, weight: Number) -> Tensor:
    """From the nearer end, so that a weight of 1 gives `end` exactly."""
    change = end - start
    if not isinstance(weight, Tensor):
        return start + weight * change if abs(weight) < 0.5 else end + (weight - 1) * change
    is_near = abs(weight) < 0.5
    return torch.where(is_near, start, end) + torch.where(is_near, weight, weight - 1) * change


def _scaled(op: str, a: Number, b: Number, *, alpha: float = 1) -> Symbol:
    return pointwise(op, a, b if alpha == 1 else alpha * b)


_PRIMITIVES = "mul", "div", "neg", "abs", "sqrt", "exp", "expm1", "log", "log1p", "sin", "cos"
for _op in (*_PRIMITIVES, "rsqrt", "floor", "minimum", "maximum", "and", "or", "xor", *COMPARISONS):
    FUNCTIONS[_op] = partial(pointwise, _op)
FUNCTIONS |= {
    "add": partial(_scaled, "add"),
    "sub": partial(_scaled, "sub"),
    "rsub": lambda a, b: pointwise("sub", b, a),
    "rdiv": lambda a, b: pointwise("div", b, a),
    "rpow": lambda a, b: pointwise("pow", b, a),
    "invert": partial(pointwise, "not"),
    "where": lambda a, b, c: pointwise(
        "where", *((a, b, c) if a.dtype == torch.bool else (b, a, c))
    ),
    "masked_fill": lambda x, mask, value: pointwise("where", mask, value, x),
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "relu": lambda x, inplace=False: _clamp(x, 0.0) if not inplace else x.relu_(),
    "softshrink": lambda x, lambd=0.5: x - torch.where(abs(x) <= lambd, x, lambd * x.sign()),
    "hardshrink": lambda x, lambd=0.5: torch.where(abs(x) <= lambd, 0.0, x),
    "sign": lambda x: torch.where(x < 0, -1.0, (x > 0).to(x.dtype)),
    "square": lambda x: x * x,
    "reciprocal": lambda x: pointwise("div", 1.0, x),
    "ceil": lambda x: -(-x).floor(),
    "log2": lambda x: x.log() / math.log(2),
    "log10": lambda x: x.log() / math.log(10),
    "cosh": lambda x: (x.exp() + (-x).exp()) / 2,
    "sinh": lambda x: (x.expm1() - (-x).expm1()) / 2,
    "logaddexp": lambda a, b: a - _log_sigmoid(a - b),
    "xlogy": lambda a, b: a * torch.where((a == 0) & (b <= 0), 1.0, b).log(),
    "addcmul": lambda x, a, b, value=1: x + value * a * b,
    "addcdiv": lambda x, a, b, value=1: x + value * a / b,
    "copysign": lambda x, y: torch.where((y < 0) | (1 / y < 0), -abs(x), abs(x)),
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == math.inf,
    "isfinite": lambda x: abs(x) < math.inf,
    "float": lambda x: as_type(x, torch.float32),
    "double": lambda x: as_type(x, torch.float64),
    "bool": lambda x: as_type(x, torch.bool),
}
_SYNONYMS = {"radd": "add", "rmul": "mul", "multiply": "mul", "subtract": "sub", "sgn": "sign"}
_SYNONYMS |= {"truediv": "div", "true_divide": "div", "divide": "div", "rtruediv": "rdiv"}
_SYNONYMS |= {"negative": "neg", "absolute": "abs", "rand": "and", "ror": "or"}
_SYNONYMS |= {f"logical_{op}": op for op in ("and", "or", "xor")} | {"logical_not": "invert"}
FUNCTIONS |= {name: FUNCTIONS[meaning] for name, meaning in _SYNONYMS.items()}

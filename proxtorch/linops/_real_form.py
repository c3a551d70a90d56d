"""An operator on complex values or on several unknowns, as one on a single real tensor.

Solvers and kernels know only that form. In it, complex (B, ...) is real (B, 2, ...).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch._tensors.batch import from_pairs, to_pairs
from proxtorch.linops._base import (
    DENSE,
    DENSE_IN_PAIRS,
    PIXELS,
    Identity,
    LinearOperator,
    Shape,
    Stack,
    _Multiple,
    _Product,
    _Total,
)
from proxtorch.linops._unknowns import Layout, Unknown


class RealForm(NamedTuple):
    operator: LinearOperator
    #: Zeros with the shape and type of the original operator's output.
    image: Tensor

    def complex_valued(self) -> "RealForm":
        if self.image.is_complex():
            return self
        zero = self.image.new_zeros(())
        image = torch.complex(zero, zero).expand(self.image.shape)
        return RealForm(Paired(Identity(), self.image, image) @ self.operator, image)


def real_form(operator: LinearOperator, x: Tensor | Layout) -> RealForm:
    """For inputs like x. An operator that meets nothing complex and no `Unknown` stays itself."""
    if isinstance(operator, _Product):
        inner = real_form(operator.inner, x)
        outer = real_form(operator.outer, inner.image)
        is_same = (outer.operator, inner.operator) == (operator.outer, operator.inner)
        return RealForm(operator if is_same else outer.operator @ inner.operator, outer.image)
    if isinstance(operator, _Multiple):
        form = real_form(operator.operator, x)
        if form.operator is operator.operator:
            return RealForm(operator, form.image)
        return RealForm(form.operator * operator._weight("factor"), form.image)
    if type(operator) in (_Total, Stack):
        return _of_several(operator, x)
    if isinstance(x, Layout):
        if not isinstance(operator, Unknown):
            raise ValueError(
                f"{type(operator).__name__} in objective acts on none of its unknowns, "
                f"{', '.join(x.values)}; write it as operator @ unknown"
            )
        return RealForm(x.parts[operator.name], _zeros(x.values[operator.name]))
    parts = operator._real_and_imaginary(x)
    if parts is not None and parts.imaginary is None:
        image = x.new_zeros(()).expand(operator._image_like(x.real).shape)
    else:
        with torch.no_grad():
            image = _zeros(operator(torch.zeros_like(x)))
    if isinstance(operator, Identity) or not (x.is_complex() or image.is_complex()):
        return RealForm(operator, image)
    return RealForm(Paired(operator, x, image), image)


def _of_several(whole: LinearOperator, x: Tensor | Layout) -> RealForm:
    members = list(whole.operators) if isinstance(whole, Stack) else [whole.first, whole.second]
    forms = [real_form(member, x) for member in members]
    if any(form.image.is_complex() for form in forms):
        forms = [form.complex_valued() for form in forms]
    operators, image = [form.operator for form in forms], forms[0].image
    if len({form.image.shape for form in forms}) > 1:
        shapes = " and ".join(str(tuple(form.image.shape)) for form in forms)
        raise ValueError(f"added or stacked operators must give one shape, got {shapes}")
    if not isinstance(whole, Stack):
        return RealForm(whole if operators == members else _Total(*operators), image)
    dim, shape = whole.dim % (image.ndim + 1), list(image.shape)
    shape.insert(dim, len(members))
    stack = whole if operators == members else Stack(*operators, dim=dim + image.is_complex())
    return RealForm(stack, image.new_zeros(()).expand(shape))


def _zeros(like: Tensor) -> Tensor:
    return like.new_zeros(()).expand(like.shape)


class Paired(LinearOperator):
    """`operator`, from inputs like x to outputs like y, with any complex one as pairs."""

    def __init__(self, operator: LinearOperator, x: Tensor, y: Tensor) -> None:
        super().__init__()
        self.operator, self.x, self.y = operator, _zeros(x), y
        self._memo = None if operator._memo is None else {}
        self.parts = operator._real_and_imaginary(x) if x.is_complex() else None
        # Its real and imaginary parts can be traced, but complex numbers cannot.
        self._is_opaque = self.parts is None and not isinstance(operator, Identity)
        if x.is_complex() and operator._basis == DENSE:
            self._basis = DENSE_IN_PAIRS
        elif self.parts is not None and self.parts.imaginary is None:
            self._basis, self._commutes = operator._basis, operator._commutes
        elif operator._basis in (PIXELS, Identity._basis):
            self._basis = operator._basis

    def forward(self, x: Tensor) -> Tensor:
        if self.parts is not None:
            return torch.stack(self.parts.times(*x.unbind(1)), 1)
        y = self.operator(from_pairs(x) if self.x.is_complex() else x)
        return to_pairs(y) if self.y.is_complex() else y

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        if not self.operator._has_own_adjoint():
            return super().adjoint(y, self._own_shape())
        if shape is not None and self.x.is_complex():
            shape = shape[0], *shape[2:]
        if self.parts is not None:
            return torch.stack(self.parts.adjoint_times(y[:, 0], y[:, 1], shape), 1)
        if isinstance(self.operator, Identity):
            return y[:, 0]
        x = self.operator.adjoint(from_pairs(y) if self.y.is_complex() else y, shape)
        return to_pairs(x) if self.x.is_complex() else x.real

    def norm_bound(self, x: Tensor) -> Tensor:
        if type(self.operator).norm_bound is LinearOperator.norm_bound:
            return super().norm_bound(x)
        return self.operator.norm_bound(self.x)

    def _frame_bound(self, x: Tensor) -> Tensor | None:
        return self.operator._frame_bound(self.x) if self.x.is_complex() else None

    def _own_shape(self) -> Shape:
        return len(self.x), *[2] * self.x.is_complex(), *self.x.shape[1:]


class InChannels(LinearOperator):
    """An operator between pairs, as one between images with real and then imaginary channels."""

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__()
        self.operator = operator

    def forward(self, x: Tensor) -> Tensor:
        return self.operator._apply_to(x.reshape(split_channels(x.shape))).flatten(1, 2)

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        pairs = y.reshape(split_channels(y.shape))
        return self.operator._adjoint_of(pairs, shape and split_channels(shape)).flatten(1, 2)

    def norm_bound(self, x: Tensor) -> Tensor:
        return self.operator.norm_bound(x.reshape(split_channels(x.shape)))


def split_channels(shape: Shape) -> Shape:
    return shape[0], 2, shape[1] // 2, *shape[2:]


class AsImage(LinearOperator):
    """From measurements whose samples have any shape to one channel with `dims` dimensions."""

    _is_real = True

    def __init__(self, sample: Shape, dims: int) -> None:
        super().__init__()
        self.sample, self.dims = tuple(sample), dims

    def forward(self, x: Tensor) -> Tensor:
        rows = math.prod(self.sample[:-1])
        return x.reshape(len(x), *[1] * (self.dims - 1), rows, self.sample[-1])

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        return y.reshape(len(y), *self.sample)

    def norm_bound(self, x: Tensor) -> Tensor:
        return x.real.new_ones(1)

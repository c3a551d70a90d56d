"""From the user's objective to one of a single real tensor, with its start, and back."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from proxtorch._tensors.batch import from_pairs, lead, to_pairs
from proxtorch.linops import LinearOperator, Stack, Unknown
from proxtorch.linops._base import _Multiple, _Product, _Total, unknowns_in
from proxtorch.linops._real_form import real_form
from proxtorch.linops._unknowns import Layout
from proxtorch.solvers._binding import checked
from proxtorch.terms import Composed, Term
from proxtorch.terms._real_form import in_real_form

#: One tensor, or one for each `Unknown` by its name.
Values = Tensor | Mapping[str, Tensor]


class Statement(NamedTuple):
    objective: Term
    start: Tensor
    #: From the solver's tensor to the user's unknowns.
    read: Callable[[Tensor], Values]


def restate(objective: Term, z: Tensor, start: Values | None) -> Statement:
    """For an objective that is bound to z already."""
    if any(isinstance(part, Unknown) for part in objective.modules()):
        return _of_several(objective, z, {} if start is None else start)
    if isinstance(start, Mapping):
        raise TypeError("start is a dict, but objective has no Unknown; pass a tensor")
    if start is not None:
        x = _checked_start("start", start, z)
    else:
        x = next((_projected_back(operator, z) for operator in _data_operators(objective)), z)
    if x.is_complex():
        return Statement(in_real_form(objective, x), to_pairs(x), from_pairs)
    return Statement(in_real_form(objective, x), x, lambda x: x)


def _data_operators(objective: Term) -> Iterator[LinearOperator]:
    """Those of the terms that hold `INPUT`."""
    for term in objective.modules():
        if isinstance(term, Composed) and any(getattr(t, "_awaited", 0) for t in term.modules()):
            yield term.operator


def _projected_back(operator: LinearOperator, z: Tensor) -> Tensor:
    back = operator.adjoint(z)
    return _normalised(back, operator.norm_bound(back))


def _normalised(back: Tensor, norm: Tensor) -> Tensor:
    gain = norm.square()
    return back / lead(gain + (gain == 0), back)


def _checked_start(name: str, start: Tensor, z: Tensor) -> Tensor:
    x = checked(name, start)
    if len(x) != len(z):
        raise ValueError(f"{name} has {len(x)} samples but z has {len(z)}")
    real = z.real.dtype
    return x.to(z.device, torch.promote_types(real, torch.complex64) if x.is_complex() else real)


def _of_several(objective: Term, z: Tensor, start: Values) -> Statement:
    names = sorted(unknowns_in(objective))
    if not isinstance(start, Mapping) or not set(start) <= set(names):
        raise TypeError(f"start must be a dict whose keys are among the unknowns, {names}")
    given = {name: _checked_start(f"start[{name!r}]", x, z) for name, x in start.items()}
    values, data_operators = dict(given), list(_data_operators(objective))
    for operator in data_operators:
        _size_up(operator, z, values)
    sums = [part for part in objective.modules() if isinstance(part, _Total | Stack)]
    for whole in sums * len(names):  # Each round may size what the next one needs.
        if not unknowns_in(whole) <= values.keys():
            _size_members(whole, values)
    for name in sorted(set(names) - values.keys()):
        raise ValueError(
            f"nothing in objective tells the shape of {name!r}; pass start={{{name!r}: tensor}}"
        )
    layout = Layout({name: values[name] for name in names})
    x = layout.packed()
    if data_operators and not given:
        form = real_form(data_operators[0], layout)
        y = to_pairs(z) if form.image.is_complex() else z.real
        if form.image.shape == z.shape:
            x = _normalised(form.operator.adjoint(y, x.shape), form.operator.norm_bound(x))
    return Statement(in_real_form(objective, layout), x, layout.unpacked)


def _members(whole: _Total | Stack) -> list[LinearOperator]:
    return list(whole.operators) if isinstance(whole, Stack) else [whole.first, whole.second]


@torch.no_grad()
def _size_up(operator: LinearOperator, y: Tensor, values: dict[str, Tensor]) -> None:
    """Give zeros to each unknown that has no value yet, such that the output is like y."""
    if unknowns_in(operator) <= values.keys():
        return
    if isinstance(operator, Unknown):
        values[operator.name] = torch.zeros_like(y)
    elif isinstance(operator, _Product):
        _size_up(operator.inner, operator.outer.adjoint(y), values)
    elif isinstance(operator, _Multiple):
        _size_up(operator.operator, y, values)
    elif isinstance(operator, _Total | Stack):
        for member in _members(operator):
            _size_up(
                member, y.select(operator.dim, 0) if isinstance(operator, Stack) else y, values
            )


def _size_members(whole: _Total | Stack, values: dict[str, Tensor]) -> None:
    """What is added or stacked has one shape."""
    members = _members(whole)
    sized = [member for member in members if set() < unknowns_in(member) <= values.keys()]
    for member in members if sized else ():
        _size_up(member, real_form(sized[0], Layout(values)).image, values)

"""Running a graph in plain PyTorch, which gives second derivatives and checks a new kernel."""

from collections.abc import Mapping, Sequence
from functools import cache

import torch
from torch import Tensor

from proxtorch._runtime.backend import backend
from proxtorch._runtime.context import any_left, stepping
from proxtorch.compiler import _language
from proxtorch.compiler._graph import Graph, Node, halves, loop_inputs, reachable

_NAMES = {"and": "logical_and", "or": "logical_or", "xor": "logical_xor", "not": "logical_not"}


def interpret(graph: Graph, inputs: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    given = {k: inputs[node.setting] for k, node in enumerate(graph.nodes) if node.op == "input"}
    with backend("torch"), stepping():
        return _values(graph.nodes, graph.outputs, given, device)


def _values(
    nodes: Sequence[Node], wanted: Sequence[int], given: Mapping[int, Tensor], device: torch.device
) -> list[Tensor]:
    @cache
    def needs(position: int) -> Sequence[int]:
        node = nodes[position]
        if node.op == "loop":
            return loop_inputs(nodes, position)
        return node.operands[node.setting.results :] if node.op == "ruled" else node.operands

    order = [k for k in reachable(needs, wanted, given) if k not in given]
    last_use, values = {k: position for position in order for k in needs(position)}, dict(given)
    for position in order:
        node = nodes[position]
        if node.op == "loop":
            values[position] = _repeat(nodes, node, values, device)
        else:
            values[position] = evaluate(node, [values[k] for k in needs(position)], device)
        for k in set(needs(position)).difference(wanted):
            if last_use[k] == position:
                del values[k]
    return [values[k] for k in wanted]


@torch.no_grad()
def _repeat(
    nodes: Sequence[Node], loop: Node, values: dict[int, Tensor], device: torch.device
) -> Tensor:
    carried, following = halves(loop.operands)
    state = [values[nodes[k].operands[0]] for k in carried]
    for _ in range(loop.setting):
        if not any_left(state[0]):
            break
        state = _values(nodes, following, values | dict(zip(carried, state, strict=True)), device)
    return state[1].expand(loop.shape)


def evaluate(node: Node, operands: Sequence[Tensor], device: torch.device) -> Tensor:
    op, _, setting, shape, dtype = node
    match op:
        case "literal":
            return torch.full((), float.fromhex(setting), dtype=dtype, device=device)
        case "inside":
            places = torch.arange(shape[setting.axis], device=device).view(shape) + setting.by
            return (places >= 0) & (places < shape[setting.axis])
        case "cat":
            return torch.cat(list(operands), setting)
        case "ruled":
            results = setting.function.run(*operands, *setting.constants)
            return results[setting.which] if setting.results > 1 else results
    x = operands[0]
    match op:
        case "view":
            kept = [dim for dim in setting if dim is not None]
            return (
                x.permute(*kept, *(d for d in range(x.ndim) if d not in kept)).reshape(shape)
                if x.ndim
                else x.reshape(shape)
            )
        case "reshape" | "alias":
            return x.reshape(shape)
        case "expand":
            return x.expand(shape)
        case "narrow":
            return x.narrow(setting.dim, setting.start, shape[setting.dim])
        case "rsqrt":
            # Autograd's own rule cubes the result, which overflows where a guard has kept x from 0.
            is_tiny = x <= torch.finfo(dtype).tiny
            return torch.where(is_tiny, x.detach(), x).sqrt().reciprocal()
        case "cast":
            return x.to(dtype)
        case "sum" | "total":
            return x.sum(setting, keepdim=True)
        case "max" | "amax":
            return x.amax(setting, keepdim=True)
        case "shift":
            for dim, by, wraps in setting:
                x = _language.shift(x, dim, by, "periodic" if wraps else "zero")
            return x
    return getattr(torch, _NAMES.get(op, op))(*operands)

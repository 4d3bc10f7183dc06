"""`Ball`'s projections in place, for many tensors at once and in few passes over memory."""

from functools import reduce

import torch
from torch import Tensor

from torch_vi.tensors import at_least_single, foreach, widest
from torch_vi.tensors.memory import ORDINARY
from torch_vi.tensors.packing import Flat

# A CPU stops once the point is on the sphere. An accelerator would have to wait to see that.
_MOST_STEPS, _STEPS_UNSEEN = 50, 12
_PIECE = 2**19  # entries, which stay in a CPU's cache from one operation to the next


def project_(points: list[Tensor], radius: float, metrics: list[Tensor] | None) -> None:
    """Move `alike` tensors into the ball, by the shortest way. It uses the metrics up."""
    flat, dtype = Flat(points), at_least_single(points[0])
    joined = flat.join(points, dtype)
    if metrics is None:
        norms = torch.stack(torch._foreach_norm(flat.split(joined), 2, dtype=widest(joined)))
        joined.mul_(flat.spread((radius / norms).clamp_max_(1).to(dtype)))
    elif len(joined):
        metric = flat.join(metrics, dtype)
        if metrics[0].dtype is torch.float16:  # in which Adam's eps is 0
            metric.clamp_min_(1e-8)
        _newton_(flat, joined, radius, metric)
    foreach.copy_(points, flat.split(joined))  # which torch skips for a view of the point


def _newton_(flat: Flat, point: Tensor, radius: float, metric: Tensor) -> None:
    """The steps of `Ball.project_scaled`.

    Once λ has grown by μ, what is left is the same problem for point/(1 + μ/metric) in the metric
    metric + μ. So each step starts from λ = 0.
    """
    is_seen = point.is_cpu and type(point) in ORDINARY
    size = _PIECE if is_seen else len(point)
    work = point.new_empty(2 * min(size, len(point)))
    pieces = [
        (entries, weights, work.narrow(0, 0, 2 * len(entries)).view(2, -1))
        for entries, weights in zip(point.split(size), metric.split(size), strict=True)
    ]
    zero, one, growth = point.new_zeros(1), point.new_ones(1), None
    for _ in range(1 + (_MOST_STEPS if is_seen else _STEPS_UNSEEN)):
        sums = []
        for entries, weights, terms in pieces:
            if growth is not None and is_seen:
                entries.mul_(weights).div_(weights.add_(growth))
            elif growth is not None:  # slower on a CPU, but exact for a point that is inside
                entries.div_(torch.addcdiv(one, growth, weights))
                weights.add_(growth)
            squares, slopes = terms.unbind()
            torch.div(torch.mul(entries, entries, out=squares), weights, out=slopes)
            sums.append(flat.sums(terms))
        square, slope = reduce(torch.add, sums).unbind()
        is_in_doubt = is_seen and growth is None and point.dtype is torch.float32
        if is_in_doubt and _needs_float64(square.item(), slope.item(), radius):
            _newton_(flat, wide := point.double(), radius, metric.double())
            point.copy_(wide)
            return
        norm = square.sqrt()
        if is_seen and not norm.item() > radius * (1 + 4 * torch.finfo(norm.dtype).eps):
            return
        step = zero.addcdiv((norm - radius).mul_(square), slope, value=1 / radius)
        growth = flat.spread(step.fmax(zero))
    point.div_(flat.spread(norm.div_(radius).clamp_min_(1)))  # whatever is left outside


def _needs_float64(square: float, slope: float, radius: float) -> bool:
    """Whether the radius, the point or the metric is so extreme that float32 might overflow."""
    return not (radius > 1e-6 and square < 1e12 and 1e-10 * square <= slope <= 1e12 * square)

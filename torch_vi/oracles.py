"""Turning losses on minibatches into the closure that an optimizer calls."""

from collections.abc import Callable, Iterable, Iterator, Sized
from contextvars import ContextVar
from typing import Any, TypeAlias

from torch import Tensor, nn

from torch_vi._utils import private
from torch_vi._utils.distributed import is_distributed, is_fully_sharded
from torch_vi._utils.sampling import current_call, modules_of
from torch_vi.tensors.sharded import is_sharded

__all__ = ["MinibatchOracle", "backward"]

Player: TypeAlias = nn.Module | Tensor | Iterable["Player"]

# Inside an oracle that no optimizer called: the parameters whose gradients it has zeroed so far.
_zeroed: ContextVar[set[Tensor] | None] = ContextVar("torch_vi_zeroed", default=None)
# While it is set, oracles take their batches from this function, and not from their own places.
batch_source: ContextVar[Callable[[Any], Any] | None] = ContextVar("torch_vi_batches", default=None)


def backward(*losses: tuple[Tensor, Player]) -> None:
    """Add the gradient of each loss to the `.grad` of its own player, and of no other.

    A player is a module, a tensor, or several of these. The losses may share one forward pass,
    since all gradients are taken before anything moves.

    >>> import torch
    >>> x, y = torch.tensor(2.0, requires_grad=True), torch.tensor(3.0, requires_grad=True)
    >>> value = x * y
    >>> backward((value, x), (-value, y))
    >>> x.grad, y.grad
    (tensor(3.), tensor(-2.))
    """
    if not losses or not all(_is_loss_and_player(pair) for pair in losses):
        raise TypeError(
            "vi.backward takes (loss, player) pairs, as in vi.backward((g_loss, G), (d_loss, D))"
        )
    jobs = []
    for number, (loss, player) in enumerate(losses, start=1):
        parameters = parameters_of(player)
        if any(map(is_sharded, parameters)) or _has_sharded_part(player):
            raise RuntimeError(
                "under FSDP2, a backward pass for one player alone leaves no gradient. Use one "
                "loss with maximize=True, or for each player its own forward and backward pass, "
                "with the other player's requires_grad_(False)"
            )
        if not parameters:
            raise ValueError(f"player {number} has no parameters. Is it a used-up iterator?")
        if trained := [parameter for parameter in parameters if parameter.requires_grad]:
            jobs.append((number, loss, trained))

    if (zeroed := _zeroed.get()) is not None:
        _zero({parameter for *_, trained in jobs for parameter in trained} - zeroed, zeroed)
    for number, loss, trained in jobs:
        if loss.requires_grad:
            # In torch 2.6, `diagnose` sees this method but not `torch.autograd.backward`.
            loss.backward(inputs=trained, retain_graph=number != jobs[-1][0])
        if not loss.requires_grad or all(parameter.grad is None for parameter in trained):
            raise RuntimeError(
                f"loss {number} does not depend on its player's parameters. "
                "Was a tensor detached, or computed under torch.no_grad()?"
            )


class MinibatchOracle:
    """A closure that zeroes the gradients, draws a batch, and returns `losses(batch)`.

    It starts a new epoch by itself. A method that needs the same sample twice is handed the same
    batch twice, also when the oracle is called from inside another closure. Shuffle the loader: in
    a fixed order, a method with two calls may take its real step on only every other batch.

    Inside a step of one of our optimizers, it zeroes that optimizer's gradients from before the
    closure's call, so the gradients of several oracles in one closure add up. Called from
    elsewhere, it zeroes those that `vi.backward` is about to write, and those that the previous
    call's result led to.

    Args:
        loader: yields the batches of one epoch, anew for each `iter(loader)`.
        losses: computes the losses on a batch and backpropagates them.
        modules: whose buffers a repeated sample must not advance again.

    Attributes:
        epoch: the number of finished passes over the loader.

    >>> import torch, torch_vi as vi
    >>> mean = torch.zeros((), requires_grad=True)
    >>> def losses(batch):
    ...     loss = (batch - mean).square().mean()
    ...     loss.backward()
    ...     return loss
    >>> oracle = MinibatchOracle(torch.full((4, 8), 3.0), losses)
    >>> opt = vi.SameSampleSEG([mean], lr=0.25)
    >>> for _ in range(50):
    ...     loss = opt.step(oracle)
    >>> round(mean.item(), 3), oracle.epoch
    (3.0, 12)
    """

    def __init__(
        self,
        loader: Iterable[Any],
        losses: Callable[[Any], Any],
        *,
        modules: nn.Module | Iterable[nn.Module] = (),
    ) -> None:
        if not callable(losses):
            raise TypeError(f"losses must be a function of one batch, not {losses!r}")
        if not hasattr(loader, "__iter__") and not hasattr(loader, "__getitem__"):
            raise TypeError(f"loader must be an iterable of batches, not {loader!r}")
        if _length(loader) == 0:
            raise ValueError(_EMPTY)
        self.loader = loader
        self.losses = losses
        self.epoch = 0
        self._modules = modules_of(modules)
        self._batches: Iterator[Any] | None = None
        self._drawn_ahead: list[Any] = []
        self._leaves: set[Tensor] = set()

    def __call__(self) -> Any:
        call = current_call.get()
        if call is None:
            return self._call_alone()
        call.zero_stale_gradients()
        if call.sample is None:
            return self.losses(self._draw())
        call.sample.protect(self._modules)
        return self.losses(call.sample.batch(self._draw))

    def _whole_epoch(self) -> Iterator[tuple[Callable[[], Any], float]]:
        """A closure for each batch of a whole epoch, with the batch's size."""
        if _length(self.loader) is None:
            raise ValueError(
                "a pass over all the data needs a loader with a length, since this one may never "
                "end. Give it one, or pass step() a closure over all the data as full="
            )
        size = getattr(self.loader, "batch_size", None)
        if getattr(self.loader, "drop_last", False) and size and len(self.loader.sampler) % size:  # type: ignore[attr-defined]
            raise ValueError(
                "with drop_last=True a pass misses some of the data, so it is not the exact F. "
                "Keep the last batch, or pass step() a closure over all the data as full="
            )
        for batch in self.loader:
            sizes = (len(t) for t in private.leaves(batch) if getattr(t, "ndim", 0))
            yield MinibatchOracle([batch], self.losses), float(next(sizes, 1))

    def _call_alone(self) -> Any:
        zeroed: set[Tensor] = set()
        _zero(self._leaves, zeroed)
        token = _zeroed.set(zeroed)
        try:
            result = self.losses(self._draw())
        finally:
            _zeroed.reset(token)
        self._leaves = leaves_behind(result)
        if not (zeroed or self._leaves):
            raise RuntimeError(
                "the oracle cannot tell which gradients to zero. Let `losses` return the loss "
                "tensor itself or call vi.backward, or pass the oracle to opt.step"
            )
        return result

    def _draw(self) -> Any:
        if source := batch_source.get():
            return source(self)
        return self._drawn_ahead.pop(0) if self._drawn_ahead else self._read()

    def _read(self) -> Any:
        if self._batches is not None:
            for batch in self._batches:
                return batch
            self.epoch += 1
        if set_epoch := getattr(getattr(self.loader, "sampler", None), "set_epoch", None):
            set_epoch(self.epoch)  # or a distributed sampler would repeat its order
        self._batches = iter(self.loader)
        for batch in self._batches:
            return batch
        self._batches = None
        if self.epoch:
            raise RuntimeError(
                "the loader gave no batch for a new epoch. An iterator or generator can be used "
                "only once: pass a list or a DataLoader"
            )
        raise ValueError(_EMPTY)


_EMPTY = (
    "the loader is empty. Is the data set empty, or smaller than one batch with drop_last=True?"
)


def parameters_of(player: Player) -> list[Tensor]:
    """The player's tensors, each once."""
    if isinstance(player, Tensor):
        return [player]
    if isinstance(player, nn.Module):
        return list(player.parameters())
    if isinstance(player, str) or not isinstance(player, Iterable):
        raise TypeError(f"a player is a module, a tensor, or several of these, not {player!r}")
    return list(dict.fromkeys(tensor for member in player for tensor in parameters_of(member)))


def _has_sharded_part(player: Player) -> bool:
    """Between its forward and backward pass, such a module shows whole parameters."""
    if not is_distributed() or not isinstance(player, nn.Module):
        return False
    return any(map(is_fully_sharded, player.modules()))


def _is_loss_and_player(pair: Any) -> bool:
    return isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[0], Tensor)


def _length(loader: Iterable[Any]) -> int | None:
    try:
        return len(loader) if isinstance(loader, Sized) else None
    except TypeError:  # a DataLoader over a stream has `__len__`, but no length
        return None


def _zero(parameters: set[Tensor], zeroed: set[Tensor]) -> None:
    for parameter in parameters:
        parameter.grad = None
    zeroed |= parameters


def leaves_behind(result: Any) -> set[Tensor]:
    """The tensors into whose `.grad` the losses in `result` backpropagate."""
    pending = [loss.grad_fn for loss in private.leaves(result) if isinstance(loss, Tensor)]
    seen = set()
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            pending.extend(parent for parent, _ in node.next_functions)
    return {node.variable for node in seen if hasattr(node, "variable")}

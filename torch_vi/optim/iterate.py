"""The vocabulary in which methods are written: the point z, its stored vectors, its prox step."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi._utils.distributed import drop_gathered_weights
from torch_vi.constraints.geometry import EUCLIDEAN, Geometry
from torch_vi.constraints.prox import Prox, joint_residual
from torch_vi.optim import compiled
from torch_vi.optim.player import Player
from torch_vi.optim.prox_step import ProxStep
from torch_vi.optim.roster import Roster
from torch_vi.policies import Steps
from torch_vi.tensors import PerGroup, Scalar, Vector, each, of_group, precision
from torch_vi.tensors.sweep import are_apart

_NO_POLICY = Steps(1.0)


class Iterate:
    """All parameters of an optimizer as one point z, for the length of one step.

    A *field* is a value of F as `.grad` has it: not yet negated for the groups that maximize.
    Fields add and scale as they are, and the sign is applied where one moves the point. So no
    gradient is copied or written just to negate it.

    Attributes:
        point: the parameters themselves.
        lr: each group's step size.
        steps: what the policy prescribes for this iteration.
        kernel: the compiled kernel, if `sweep` has one.
    """

    # On a small game, a step's time goes to Python's calls, and each comprehension is one. So what
    # every step runs is written as plain loops over the players.

    __slots__ = ("_roster", "kernel", "lr", "players", "point", "steps")

    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self.players, self.kernel = roster.players, roster.kernel
        self.point, self.lr, self.steps = roster.point, PerGroup([]), _NO_POLICY
        for player in roster.players:
            self.lr.values.append(player.lr)

    def follow(self, steps: Steps) -> None:
        """Take this iteration's step sizes from a policy."""
        self.lr = self.lr * checks.non_negative("the policy's step", steps.step)
        self.steps = steps

    def __getitem__(self, slot: str) -> Vector:
        """The vector that the optimizer stores under this name."""
        parts = []
        for player in self.players:
            part = {}
            for position, state in enumerate(player.states):
                part[position] = state[slot]
            parts.append(part)
        return Vector(parts)

    @property
    def sign(self) -> PerGroup:
        """−1 for the groups that maximize: the factor that turns a vector into a field."""
        return PerGroup([player.sign for player in self.players])

    def option(self, name: str, *, default: Scalar = math.nan) -> PerGroup:
        """Each group's value of an option, and `default` where that is None."""
        values = []
        for player in self.players:
            value = player.group[name]
            values.append(of_group(default, player.index) if value is None else value)
        return PerGroup(values)

    def parameters(self) -> list[Tensor]:
        """The user's own tensors, which have the `.grad`."""
        return self._roster.parameters

    def addresses(self) -> list[int]:
        """Where the parameters are in memory. Sharded and fake ones have no address to give."""
        roster = self._roster
        return [*map(Tensor.data_ptr, roster.parameters)] if roster.is_ordinary else []

    def is_on_host(self) -> bool:
        """Whether a value can be looked at without waiting for a device or another process."""
        return any(self.addresses()) and all(parameter.is_cpu for parameter in self.parameters())

    def publish(self) -> None:
        """Drop the copies of the parameters that others keep. Call it after a move."""
        torch.clear_autocast_cache()
        if not self._roster.is_ordinary and any(player.shards for player in self.players):
            drop_gathered_weights()

    def gradient(self) -> Vector:
        """What `.grad` holds now. The tensors are the user's: read them, and keep only copies."""
        addresses, parts = set(self.addresses()), []
        for player in self.players:
            parts.append(player.gradients(addresses))
        return Vector(parts)

    def check_finite(self, gradient: Vector) -> None:
        """Raise `FloatingPointError` at a NaN or infinite entry. It waits for the device."""
        for player, part in zip(self.players, gradient.parts, strict=True):
            for position, tensor in part.items():
                if not player.whole(position, tensor).isfinite().all():
                    raise FloatingPointError(
                        f"the gradient of {player.name(position)} is NaN or infinite, so the step "
                        "was refused. The parameters are at the start of the iteration"
                    )

    def with_decaying(self, gradient: Vector, others: Vector) -> Vector:
        """`gradient`, with zeros for the `others` that it lacks and that have a weight decay."""
        decaying = {player.index for player in self.players if player.group["weight_decay"]}
        missing = others.only(decaying).off(gradient)
        return gradient + missing.clone().zero_() if missing else gradient

    def field(self, gradient: Vector) -> Vector:
        """F at the present point, from the gradient that a closure left there."""
        for player in self.players:
            if player.group["weight_decay"]:
                return Vector([*map(Player.with_weight_decay, self.players, gradient.parts)])
        return gradient

    def newcomers(self, field: Vector) -> Vector:
        """The part of `field` for the parameters that have never had one."""
        parts = []
        for player in self.players:
            part = {}
            for position, value in field.parts[player.index].items():
                if not player.states[position]["step"]:
                    part[position] = value
            parts.append(part)
        return Vector(parts)

    def moved(self) -> Vector:
        """The parameters that have had a field."""
        return self.point.off(self.newcomers(self.point))

    def frozen(self) -> Vector:
        """The parameters that neither have a gradient nor can get one."""

        def is_frozen(parameter: Tensor) -> bool:
            return not parameter.requires_grad and parameter.grad is None

        return Vector(
            [{i: t for i, t in p.point.items() if is_frozen(p.parameters[i])} for p in self.players]
        )

    def move(self, field: Vector, step: Scalar, *, origin: Vector | None = None) -> None:
        """z ← P_origin(step·field), through each group's base. The default origin is z."""
        if self.kernel:
            swept = self.sweep(field, step, origin=origin)
            self.project_swept(swept, step)
            field = field.off(swept)
        if origin is not None:
            self.point.copy_(origin.on(field))
        ProxStep(self.players, field, step).descend(field).project()

    def extrapolate(self, field: Vector, step: Scalar, previous: Vector, optimism: Scalar) -> None:
        """z ← P_z(step·[u + optimism·(u − previous)]) for the base's direction u; previous ← u."""
        if self.kernel:
            swept = self.sweep(field, step, optimism, previous=previous)
            self.project_swept(swept, step)
            field = field.off(swept)
        ProxStep(self.players, field, step).extrapolate(field, previous, optimism).project()

    def sweep(
        self, field: Vector, step: Scalar, optimism: Scalar = 0.0, **roles: Vector | None
    ) -> Vector:
        """Move in one pass what the kernel can, and return those parameters, still unprojected.

        `roles` may be the `origin`, a vector to `keep` the start in, and the `previous` direction.
        """
        if self.kernel is None or not are_apart(self.parameters()):
            return self.point.only(())
        vectors = {role: v for role, v in {"field": field, **roles}.items() if v is not None}
        swept = []
        for index, player in enumerate(self.players):
            parts = {role: vector.parts[index] for role, vector in vectors.items()}
            numbers = of_group(step, index), of_group(optimism, index)
            swept.append(compiled.sweep(self.kernel, player, parts, *numbers))
        return Vector(swept)

    def project_swept(self, swept: Vector, step: Scalar) -> None:
        for player, points in zip(self.players, swept.parts, strict=True):
            if points:
                player.lower(points, of_group(step, player.index))

    def prox_step(self, support: Vector, step: Scalar) -> ProxStep:
        """A step from z that is put together from several directions."""
        return ProxStep(self.players, support, step)

    def project(self, support: Vector) -> None:
        """Return the parameters in `support` to their sets, by the shortest way."""
        for player, part in zip(self.players, support.parts, strict=True):
            if player.prox.constraint is not None and player.prox.geometry is EUCLIDEAN:
                for i in part:
                    player.apply_(Prox(player.prox.constraint, None), i, 0.0)

    def direction(self, field: Vector, *, out: Vector | None = None) -> Vector:
        """What each group's base makes of `field`: in `out`, or else in tensors only to be read."""
        parts = []
        for player in self.players:
            values = field.parts[player.index]
            batch = player.count(values)
            if out is None and not player.base.transforms:
                parts.append(values)
                continue
            if out is None:
                parts.append({i: torch.zeros_like(player.point[i]) for i in values})
            else:
                parts.append({i: out.parts[player.index][i] for i in values})
            if values:
                player.base.direction_([*parts[-1].values()], batch)
        return Vector(parts)

    def blend(self, other: Vector, share: float) -> None:
        """Move z this share of the way to `other`, along a straight line in the mirror space."""
        for player, target in zip(self.players, other.parts, strict=True):
            geometry = player.prox.geometry
            images = geometry.lift({i: player.point[i] for i in target})
            Vector([images]).lerp_(Vector([geometry.lift(target)]), share)
            geometry.lower_(player.point, images)

    def move_from_blend(
        self, origin: Vector, other: Vector, share: float, field: Vector, step: Scalar
    ) -> None:
        """A prox with two centres, which is one from their weighted mean in the mirror space.

        `share` is the weight of `other`. What has no gradient in `field` stays at `origin`.
        """
        self.point.copy_(origin)
        self.blend(other.on(field), share)
        self.move(field, step)

    def norm(self, difference: Vector, weight: Scalar = 1.0) -> float:
        """√Σ weight·‖·‖² over the groups, each in its geometry's norm. It waits for the device."""
        return self._joint(lambda geometry: geometry.norm, weight, difference)

    def dual_norm(self, field: Vector, weight: Scalar = 1.0) -> float:
        return self._joint(lambda geometry: geometry.dual_norm, weight, field)

    def distance(self, first: Vector, second: Vector, weight: Scalar = 1.0) -> float:
        """The norm of first − second, without a vector to hold that."""
        shared = self._joint(lambda geometry: geometry.distance, weight, first.on(second), second)
        return math.hypot(shared, self.norm(first.unshared(second), weight))

    def dual_distance(self, first: Vector, second: Vector, weight: Scalar = 1.0) -> float:
        both = first.on(second), second
        shared = self._joint(lambda geometry: geometry.dual_distance, weight, *both)
        return math.hypot(shared, self.dual_norm(first.unshared(second), weight))

    def dot(self, first: Vector, second: Vector) -> float:
        """The inner product. It waits for the device."""
        return sum(
            precision.dot(player.whole(i, a[i]), player.whole(i, b[i]))
            for player, a, b in zip(self.players, first.parts, second.parts, strict=True)
            for i in a
            if i in b
        )

    def residual(self, field: Vector) -> float:
        """‖z − prox(z − F)‖ at the present point. It waits for the device."""
        return joint_residual(
            (player.prox, player.whole(i, player.point[i]), player.whole(i, value) * player.sign)
            for player, part in zip(self.players, field.parts, strict=True)
            for i, value in part.items()
        )

    def _joint(
        self, pick: Callable[[Geometry], Callable[..., float]], weight: Scalar, *vectors: Vector
    ) -> float:
        """√Σ weight·measure², over the parameters that the first vector has."""
        terms = []
        for player, w in zip(self.players, each(weight), strict=False):
            measure = pick(player.prox.geometry)
            parts = [vector.parts[player.index] for vector in vectors]
            for i in parts[0]:
                terms.append(measure(*(player.whole(i, part[i]) for part in parts)) * w**0.5)
        return math.hypot(*terms)

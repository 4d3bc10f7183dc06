"""Constraints, penalties, policies and outputs as the plain data that `weights_only` loads."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

_BUILT_IN: dict[str, type["Storable"]] = {}


class Storable:
    """A setting of an optimizer that goes into its state dict.

    The library's own are frozen dataclasses with a `kind`, a name that stored states rely on and
    that therefore never changes. They are rebuilt from their fields. A user's subclass may hold
    anything, so only its name is stored, and loading keeps the optimizer's present instance.
    """

    _kind: ClassVar[str | None] = None

    def __init_subclass__(cls, *, kind: str | None = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls._kind = kind
        if kind is not None:
            _BUILT_IN[kind] = cls

    def _check(self, **checks: Callable[[str, Any], Any]) -> None:
        """Pass each named field through its check, and keep what the check returns."""
        for name, check in checks.items():
            checked = check(f"{type(self).__name__}'s {name}", getattr(self, name))
            object.__setattr__(self, name, checked)


def built_in(base: type[Storable]) -> dict[str, type[Storable]]:
    """The library's own subclasses of `base`, by kind."""
    return {kind: cls for kind, cls in _BUILT_IN.items() if issubclass(cls, base)}


def to_data(setting: Storable | None) -> dict[str, Any] | None:
    if setting is None:
        return None
    if setting._kind is None:
        return {"custom": type(setting).__name__}
    assert dataclasses.is_dataclass(setting)
    fields = {field.name: getattr(setting, field.name) for field in dataclasses.fields(setting)}
    return {"kind": setting._kind, **fields}


def from_data(data: dict[str, Any] | None, present: Storable | None) -> Any:
    """The setting that `to_data` stored. `present` is the one that it is to replace."""
    if data is None:
        return None
    if "custom" in data:
        if type(present).__name__ != data["custom"]:
            raise ValueError(
                f"the state was saved with the custom class {data['custom']}, but this optimizer "
                f"has {present!r} in its place. Build it with a {data['custom']}, then load"
            )
        return present
    fields = dict(data)
    kind = fields.pop("kind")
    if kind not in _BUILT_IN:
        raise ValueError(f"the state holds an unknown setting {kind!r}: upgrade torch_vi")
    return _BUILT_IN[kind](**fields)

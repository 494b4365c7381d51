"""The bases of the pytrees that every call of `solve` builds."""

import dataclasses
from typing import dataclass_transform

import equinox as eqx
import jax


class Module(eqx.Module):
    """Its bound methods are plain ones. Equinox makes each a pytree, which costs a small solve a fifth."""

    __getattribute__ = object.__getattribute__


@dataclass_transform(frozen_default=True, field_specifiers=(eqx.field,))
class Plain:
    """A frozen dataclass that is a pytree. It is quicker to make than a `Module`, which checks its fields."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))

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
    """A frozen dataclass that is a pytree. It is ten times as quick to make as a `Module`, which checks its
    fields, and so is for what no user makes."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))

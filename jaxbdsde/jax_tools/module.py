"""The bases of the pytrees that every call of `solve` builds, and their serialisation."""

import dataclasses
import json
from typing import Any, dataclass_transform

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


def register_for_export(cls: type[eqx.Module], **static: Any) -> None:
    """Let `jax.export` serialise a function that returns a `cls`.

    Each keyword names a static field and gives its type, a dataclass of JSON's types.
    """
    dynamic = [field.name for field in dataclasses.fields(cls) if field.name not in static]

    def serialise(auxiliary: Any) -> bytes:
        values = {type(value): value for value in jax.tree.leaves(auxiliary)}
        return json.dumps({name: dataclasses.asdict(values[kind]) for name, kind in static.items()}).encode()

    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"jaxbdsde.{cls.__name__}",
        serialize_auxdata=serialise,
        deserialize_auxdata=lambda text: {k: static[k](**v) for k, v in json.loads(text).items()},
        from_children=lambda known, children: cls(**known, **dict(zip(dynamic, children, strict=True))),
    )

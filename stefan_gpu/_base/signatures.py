"""Keeps the private fields of a public dataclass out of its signature and its help."""

import inspect
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


class _FieldTable(dict[str, Any]):
    """The fields of a dataclass. `help` prints this table, so it names only the public ones."""

    def __repr__(self) -> str:
        return f"<fields {', '.join(filter(_is_public, self))}>"


def _is_public(name: str) -> bool:
    return not name.startswith("_")


def hide_private_fields(cls: Class) -> Class:
    """Hide the fields whose names start with an underscore. Apply it above `dataclass`.

    They remain arguments of the constructor, because `dataclasses.replace` passes on nothing else.
    """
    members = vars(cls)
    parameters = inspect.signature(members["__init__"]).parameters
    members["__init__"].__signature__ = inspect.Signature(
        [
            parameter.replace(annotation=parameter.empty)  # An annotation may name a private class.
            for name, parameter in parameters.items()
            if _is_public(name)
        ]
    )
    annotations = inspect.get_annotations(cls)
    cls.__annotations__ = {name: kind for name, kind in annotations.items() if _is_public(name)}
    cls.__dataclass_fields__ = _FieldTable(members["__dataclass_fields__"])  # type: ignore[attr-defined]
    return cls

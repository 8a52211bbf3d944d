"""Access to an HDF5 file that never leads out of it."""

from typing import Any

import h5py
import numpy as np

from keras_bclista.errors import InputError

_MAX_LINK_DEPTH = 16


def objects(file: h5py.File) -> dict[str, Any]:
    """Every group and dataset by its path. The walk takes no links."""
    found: dict[str, Any] = {}
    file.visititems(found.__setitem__)
    return found


def member(group: h5py.Group, path: str, depth: int = 0) -> Any:
    """`group[path]` or None, taking soft links one step at a time to see where they go."""
    node = group.file if path.startswith("/") else group
    for name in filter(None, path.split("/")):
        link = node.get(name, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None:
            return None
        if isinstance(link, h5py.ExternalLink) or depth > _MAX_LINK_DEPTH:
            raise InputError(
                f"{name} links out of the file, which is never followed; store it inside"
            )
        node = member(node, link.path, depth + 1) if isinstance(link, h5py.SoftLink) else node[name]
    return node


def inside(dataset: h5py.Dataset) -> h5py.Dataset:
    if dataset.external or dataset.is_virtual:
        raise InputError(
            f"{dataset.name} keeps its values in other files, which are never opened; "
            "store them inside"
        )
    return dataset


def attribute(node: Any, name: str) -> np.ndarray:
    """Its values, flattened. One that is absent, or has HDF5's null dataspace, has none."""
    stored = node.attrs.get(name, ())
    return np.ravel(() if isinstance(stored, h5py.Empty) else stored)


def text_attribute(node: Any, name: str) -> str:
    values = attribute(node, name)
    value = values[0] if values.size else ""
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip("\0 ")

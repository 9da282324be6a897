"""Nested values as a zip of JSON and .npy arrays. Nothing is pickled, and only listed classes are ever built."""

import dataclasses
import io
import json
import os
import secrets
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = 1
_HEADER = "jaxiid.json"


class UnsavableError(TypeError):
    """The value holds code, or an object of a class that is not listed."""


def _fields(value: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value._asdict()


def encode(value: Any, classes: Mapping[str, type], arrays: list[Any]) -> Any:
    """The JSON of `value`. Its arrays are appended to `arrays`, and referred to by number."""

    def each(values: Any) -> list[Any]:
        return [encode(item, classes, arrays) for item in values]

    if value is None or type(value) in (bool, int, float, str):
        return value
    for name, cls in classes.items():
        if type(value) is cls:
            return {"class": name, "fields": dict(zip(_fields(value), each(_fields(value).values()), strict=True))}
    if type(value) in (list, tuple):
        return {type(value).__name__: each(value)}
    if type(value) is dict:
        return {"keys": each(value), "values": each(value.values())}
    if hasattr(value, "__array__") and hasattr(value, "dtype") and str(getattr(value.dtype, "kind", "O")) in "biufc":
        arrays.append(np.asarray(value))
        return {"scalar" if isinstance(value, np.generic) else "array": len(arrays) - 1}
    raise UnsavableError(f"cannot save a {type(value).__name__}")


def _decode(node: Any, classes: Mapping[str, type], archive: zipfile.ZipFile) -> Any:
    def each(nodes: Any) -> list[Any]:
        return [_decode(item, classes, archive) for item in nodes]

    match node:
        case {"class": name, "fields": fields}:
            cls, values = classes[name], dict(zip(fields, each(fields.values()), strict=True))
            if not dataclasses.is_dataclass(cls):
                return cls(**values)
            value = object.__new__(cls)  # as it was saved: `__init__` would reckon some fields anew
            value.__dict__.update({field.name: values[field.name] for field in dataclasses.fields(cls)})
            return value
        case {"list": items}:
            return each(items)
        case {"tuple": items}:
            return tuple(each(items))
        case {"keys": keys, "values": items}:
            return dict(zip(each(keys), each(items), strict=True))
        case {"array": number} | {"scalar": number}:
            array = np.load(io.BytesIO(archive.read(f"{number}.npy")), allow_pickle=False)
            return array[()] if "scalar" in node else array
    return node


def write(path: str | os.PathLike[str], value: Any, classes: Mapping[str, type]) -> None:
    """Write beside the destination and rename, so that a failure leaves any old file whole."""
    arrays: list[Any] = []
    header = json.dumps({"format": FORMAT, "content": encode(value, classes, arrays)})
    destination = Path(path).expanduser().resolve()
    if not destination.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {os.fspath(path)!r}: the folder {str(destination.parent)!r} does not exist."
        )
    temporary = destination.with_name(f".jaxiid-{secrets.token_hex(6)}.tmp")
    try:
        with temporary.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_HEADER), header)
                for number, array in enumerate(arrays):
                    with archive.open(zipfile.ZipInfo(f"{number}.npy"), "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(destination)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: str | os.PathLike[str], classes: Mapping[str, type]) -> Any:
    """The zip's checksums cover every byte that is read."""
    name = repr(os.fspath(path))
    with Path(path).expanduser().open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read(_HEADER))
                if header["format"] <= FORMAT:
                    return _decode(header["content"], classes, archive)
        except Exception as error:  # damage surfaces as almost any exception of zipfile, json or NumPy
            raise ValueError(
                f"{name} is damaged, or is not a file from Sampler.save ({type(error).__name__}: {error}). "
                "Copy it again in binary mode, or fit the sampler afresh."
            ) from error
    raise ValueError(f"{name} has format {header['format']}, newer than this jaxiid reads ({FORMAT}). Upgrade jaxiid.")

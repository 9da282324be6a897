"""Nested values as a zip of JSON and .npy arrays. Nothing is pickled, and only listed classes are ever built."""

import contextlib
import dataclasses
import json
import math
import os
import secrets
import stat
import zipfile
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = 5
MAX_EXPANSION = 20  # we store members as they are, but a user may have zipped them again
MAX_HEADER_BYTES = 2**26  # far above any that we write, and still quick to parse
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


def _decode(node: Any, classes: Mapping[str, type], take: Callable[[int], Any]) -> Any:
    def each(nodes: Any) -> list[Any]:
        return [_decode(item, classes, take) for item in nodes]

    match node:
        case {"class": name, "fields": fields}:
            cls, values = classes[name], dict(zip(fields, each(fields.values()), strict=True))
            if not dataclasses.is_dataclass(cls):
                return cls(**values)
            value = object.__new__(cls)  # as it was saved: `__init__` would reckon some fields anew
            value.__dict__.update(values)
            for field in dataclasses.fields(cls):
                getattr(value, field.name)  # only a field with a default may be missing, as in an older format
            return value
        case {"list": items}:
            return each(items)
        case {"tuple": items}:
            return tuple(each(items))
        case {"keys": keys, "values": items}:
            return dict(zip(each(keys), each(items), strict=True))
        case {"array": number} | {"scalar": number}:
            array = take(number)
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
        with open(temporary, "xb", opener=_like(destination)) as file:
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


def _like(destination: Path) -> Callable[[str, int], int]:
    """Opens a file that nobody may read who could not read the one that it will replace."""

    def opener(path: str, flags: int) -> int:
        if not destination.exists():
            return os.open(path, flags, 0o666)
        old, descriptor = destination.stat(), os.open(path, flags, 0o600)
        with contextlib.suppress(PermissionError, AttributeError):
            os.chown(path, -1, old.st_gid)
            os.chown(path, old.st_uid, -1)
        same_group = os.stat(path).st_gid == old.st_gid
        with contextlib.suppress(PermissionError):  # some file systems have no modes
            os.chmod(path, stat.S_IMODE(old.st_mode) & (0o777 if same_group else 0o707))
        return descriptor

    return opener


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    """NumPy would set aside whatever a header asks for, so the header must first match the member's size."""
    with archive.open(member) as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
        if file.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"{member.filename} is not of the size that it states")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def read(path: str | os.PathLike[str], classes: Mapping[str, type], keys: Collection[str]) -> tuple[int, Any]:
    """The format, and a dict with at least these keys. The zip's checksums cover every byte that is read.

    Each member is read once, so memory stays in proportion to the size of the file.
    """
    name = repr(os.fspath(path))
    with Path(path).expanduser().open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                members = {member.filename: member for member in archive.infolist()}
                expanded = sum(member.file_size for member in members.values())
                if expanded > 2**20 + MAX_EXPANSION * os.fstat(file.fileno()).st_size:
                    raise ValueError(f"it would expand to over {MAX_EXPANSION} times its size; zip it uncompressed")
                if members[_HEADER].file_size > MAX_HEADER_BYTES:
                    raise ValueError(f"{_HEADER} is too large")
                header = json.loads(archive.read(_HEADER))
                if header["format"] <= FORMAT:
                    if not set(keys) <= set(header["content"]["keys"]):
                        raise ValueError("it holds no sampler")
                    content = _decode(header["content"], classes, lambda n: _array(archive, members.pop(f"{n}.npy")))
                    return header["format"], content
        except Exception as error:  # damage surfaces as almost any exception of zipfile, json or NumPy
            raise ValueError(
                f"{name} is damaged, or is not a file from Sampler.save ({type(error).__name__}: {error}). "
                "Copy it again in binary mode, or fit the sampler afresh."
            ) from error
    raise ValueError(f"{name} has format {header['format']}, newer than this jaxiid reads ({FORMAT}). Upgrade jaxiid.")

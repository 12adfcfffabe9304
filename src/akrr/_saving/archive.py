"""The container: an uncompressed zip of one JSON document and ``.npy`` arrays."""

from __future__ import annotations

import json
import math
import os
import secrets
import zipfile
from contextlib import suppress
from typing import Any, BinaryIO, NoReturn

import numpy as np
from numpy.lib import format as npy

from akrr._base import Array

_DOCUMENT = "model.json"


def write(path: str | os.PathLike[str], document: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Write beside ``path`` and rename, so that a reader sees the old file or the whole new one."""
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise ValueError(
            f"{os.fspath(path)} is a pipe, a device or a socket, which saving would replace. Save to an ordinary file."
        )
    text, target = json.dumps(document, allow_nan=False, indent=1), os.path.realpath(path)
    scratch = os.path.join(os.path.dirname(target), f".akrr-{secrets.token_hex(8)}.tmp")
    try:
        with open(scratch, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_DOCUMENT), text)
                for name, array in arrays.items():
                    with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                        npy.write_array(member, array, version=(1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):  # a private file stays private
            os.chmod(scratch, os.stat(target).st_mode)
        os.replace(scratch, target)
    except OSError as error:
        if error.filename == scratch:
            error.filename = os.fspath(path)
        raise
    finally:
        with suppress(FileNotFoundError):
            os.remove(scratch)


def _refuse(constant: str) -> NoReturn:
    raise ValueError(f"{constant} is not strict JSON")


class Reader:
    """Reads members, none of which may claim more bytes than the file really holds."""

    def __init__(self, file: BinaryIO) -> None:
        self._archive, size = zipfile.ZipFile(file), os.fstat(file.fileno()).st_size
        members = self._archive.infolist()
        if any(member.compress_type != zipfile.ZIP_STORED for member in members):
            raise ValueError("it has compressed members")
        if sum(member.file_size for member in members) > size:
            raise ValueError("its members claim more bytes than the file has")
        if (damaged := self._archive.testzip()) is not None:  # before any parser sees the bytes
            raise ValueError(f"the checksum of {damaged} is wrong")
        self.document = json.loads(self._archive.read(_DOCUMENT), parse_constant=_refuse)

    def array(self, name: str) -> Array:
        with self._archive.open(name) as member:
            if npy.read_magic(member) != (1, 0):
                raise ValueError(f"{name} is not a version 1.0 .npy array")
            shape, _, dtype = npy.read_array_header_1_0(member)
            if dtype.kind not in "biuf":
                raise ValueError(f"{name} is not numeric")
            stored = self._archive.getinfo(name).file_size - member.tell()
            if math.prod(shape) * dtype.itemsize != stored or max(shape, default=0) > max(stored, 2**20):
                raise ValueError(f"{name} claims the shape {shape}, but holds {stored} bytes")
            member.seek(0)
            array = npy.read_array(member, allow_pickle=False)
        return np.asarray(array, dtype.newbyteorder("="))

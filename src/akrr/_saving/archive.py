"""Writing and reading a saved model's file: an uncompressed zip of one JSON document and ``.npy`` arrays."""

from __future__ import annotations

import functools
import json
import math
import os
import secrets
import shutil
import zipfile
from contextlib import suppress
from typing import Any, BinaryIO, NoReturn

import numpy as np
from numpy.lib import format as npy

from akrr._base import Array

_DOCUMENT = "model.json"


def write(path: str | os.PathLike[str], document: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Write the document and its arrays to a zip file at ``path``.

    The file is written beside ``path`` and renamed, so that a reader sees the old file or the whole new one. Like
    ``open``, this replaces only a file that it may write to, and leaves that file's owner, mode and links as they are.
    Where a new file cannot have them, the finished one is copied over the old.
    """
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise ValueError(
            f"{os.fspath(path)} is a pipe, a device or a socket, which saving would replace. Save to an ordinary file."
        )
    text = json.dumps(document, allow_nan=False, indent=1)
    target = os.path.realpath(path)
    old = _status_of_old_file(path)
    scratch = os.path.join(os.path.dirname(target), f".akrr-{secrets.token_hex(8)}.tmp")
    try:
        with open(scratch, "xb", opener=functools.partial(os.open, mode=0o666 if old is None else 0o600)) as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_DOCUMENT), text)
                for name, array in arrays.items():
                    with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                        npy.write_array(member, array, version=(1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if old is None or _takes_the_place_of(scratch, target, old):
            os.replace(scratch, target)
        else:
            shutil.copyfile(scratch, target)
    except OSError as error:
        if error.filename == scratch:
            error.filename = os.fspath(path)
        raise
    finally:
        with suppress(FileNotFoundError):
            os.remove(scratch)


def _status_of_old_file(path: str | os.PathLike[str]) -> os.stat_result | None:
    """Return the status of the file at ``path``, or None if there is none. Raise if opening it to write would."""
    try:
        os.close(os.open(path, os.O_WRONLY))
    except FileNotFoundError:
        if not os.fspath(path) or not os.path.isdir(os.path.dirname(path) or os.curdir):  # as for "models/"
            raise
        return None
    return os.stat(path)


def _takes_the_place_of(scratch: str, target: str, old: os.stat_result) -> bool:
    """Give the scratch file the target's owner and permissions. Returns whether it can then take its place."""
    if old.st_nlink > 1:
        return False
    new = os.stat(scratch)
    if (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
        try:
            os.chown(scratch, old.st_uid, old.st_gid)
        except OSError:
            return False
    shutil.copystat(target, scratch)  # with any access control list
    os.utime(scratch)
    return True


def _refuse(constant: str) -> NoReturn:
    raise ValueError(f"{constant} is not strict JSON")


class Reader:
    """A reader of a saved file's document and arrays, which refuses any that claim more bytes than the file holds."""

    def __init__(self, file: BinaryIO) -> None:
        self._archive = zipfile.ZipFile(file)
        size = os.fstat(file.fileno()).st_size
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

"""Saving a fitted estimator as arrays and JSON. ``docs/saving.md`` describes the format."""

from __future__ import annotations

import os
from typing import Any

from akrr._estimators.partially_linear import PartiallyLinear
from akrr._machine import memory
from akrr._saving import archive, learners, partially_linear
from akrr._saving.migrations import FORMAT_VERSION, migrated
from akrr._saving.values import Decoder, Encoder


def _rebuild(document: dict[str, Any], decode: Decoder) -> Any:
    return (partially_linear if document["estimator"] == "PartiallyLinear" else learners).rebuild(document, decode)


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted estimator to one file, which this and every later version of akrr can `load`.

    The write is atomic, unless it replaces a file whose owner or hard links a new file could not have.

    The file contains training data, so share it with the same care. On the exact backend it holds every training row,
    and y can be worked out from it. On the Nyström and sketch backends it holds the landmark rows. After a search, such
    as that of `AdaptiveKernelRidgeCV`, it holds some further rows. It also holds the name of every level of every
    categorical column. No value is saved from a column that the model does not use.

    Parameters
    ----------
    model : any of akrr's estimators
        The fitted estimator to save. It must use only built-in kernels. The ``estimator`` of a `PartiallyLinear` must
        be one of akrr's regressors.
    path : str or path
        The file to write. The name is used as given, with no suffix added.
    """
    encoder = Encoder()
    describe = (partially_linear if type(model) is PartiallyLinear else learners).describe
    document = {"format": "akrr", "version": FORMAT_VERSION, **describe(model, encoder)}
    try:
        _rebuild(document, Decoder(encoder.arrays.__getitem__))
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise ValueError(
            f"This model would not load again, so it was not saved: {error} If you edited a fitted attribute, "
            "undo that or fit again."
        ) from error
    archive.write(path, document, encoder.arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a file that `save` wrote, and return the fitted estimator.

    Unlike unpickling, loading runs no code from the file.

    Parameters
    ----------
    path : str or path
        The file to read.

    Raises
    ------
    ValueError
        If the file is damaged, is not a saved model, or has a newer format than this version of akrr reads.
    """
    with open(path, "rb") as file:
        memory.require(os.fstat(file.fileno()).st_size, "Loading this model", "Free some memory first.")
        try:
            reader = archive.Reader(file)
            version = reader.document["version"] if reader.document["format"] == "akrr" else None
            if type(version) is not int or version < 1:
                raise ValueError("it has no akrr format version")
            if version <= FORMAT_VERSION:
                return _rebuild(migrated(reader.document, reader.array), Decoder(reader.array))
        except MemoryError:
            raise
        except Exception as error:  # a parser may raise anything on bytes that it does not expect
            raise ValueError(f"{os.fspath(path)} is damaged, or was not written by akrr.save: {error}") from error
    raise ValueError(
        f"{os.fspath(path)} has format version {version}, newer than the {FORMAT_VERSION} that this akrr reads. "
        "Upgrade akrr."
    )

"""What a refit of a search's chosen model keeps of its encoder."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from akrr._tables.codings import Category, Coding
from akrr._tables.encoder import TableEncoder
from akrr._tables.layout import Layout, Role


@dataclass(frozen=True, eq=False, repr=False)
class EncoderTemplate:
    """The features to which a search's ``best_params_`` refer, kept so that a refit can use those parameters.

    A fit with this template keeps those features, and adds what its own rows need for new levels and new gaps. It
    learns the levels' shares, the fill values and the bounds afresh, the last by the rule of ``extrapolation``.
    """

    encoder: TableEncoder
    extrapolation: str

    def __sklearn_clone__(self) -> Self:
        return self

    def __repr__(self) -> str:
        return f"<EncoderTemplate: {self.encoder.n_columns} columns, {self.encoder._layout.size} features>"

    def extended(self, fresh: TableEncoder) -> TableEncoder:
        """Return an encoder with the template's features and those of ``fresh``, which was fitted to the new rows."""
        coded = fresh._codings | {j: _joined(old, fresh._codings[j]) for j, old in self.encoder.coded}
        flagged = sorted({*self.encoder.flagged, *fresh.flagged})
        return replace(fresh, coded=sorted(coded.items()), flagged=flagged, names=self.encoder.names)

    def growth(self, extended: TableEncoder) -> Layout | None:
        """Return a layout that maps each feature of ``extended`` to one of the template's, or None if none is new.

        A new level maps to its category's last indicator, and a new flag to its column.
        """
        if extended._layout.size == self.encoder._layout.size:
            return None
        columns = self.encoder.n_columns
        places = {feature: columns + k for k, feature in enumerate(self.encoder._further_features)}
        last_level = {feature.column: place for feature, place in places.items() if feature.role == Role.INDICATOR}
        sources = [places.get(new, last_level.get(new.column, new.column)) for new in extended._further_features]
        return Layout(np.array([*range(columns), *sources]), extended._layout.roles, None, by_feature=False)


def _joined(old: Coding, fresh: Coding) -> Coding:
    """Merge a template's coding of a column with a ``fresh`` one. Only a category changes.

    A level that had an indicator keeps its position, with a share of 0 if the new rows lack it. The other levels
    follow, commonest first.
    """
    if not isinstance(old, Category):
        return old
    assert isinstance(fresh, Category)
    levels = list(dict.fromkeys([*old.levels[: len(old.shares)], *fresh.levels]))
    shares = dict(zip(fresh.levels, fresh.shares.tolist(), strict=True))
    order = old.order and (fresh.order or old.order)
    return replace(old, levels=levels, order=order, shares=np.array([shares.get(level, 0.0) for level in levels]))

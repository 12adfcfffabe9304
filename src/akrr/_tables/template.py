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
    """The features to which a search's ``best_params_`` refer.

    A fit with it keeps those features, and adds what its own rows need for new levels and new gaps. It learns the
    levels' shares, the fillings and the bounds afresh, the last by the rule of ``extrapolation``.
    """

    encoder: TableEncoder
    extrapolation: str

    def __sklearn_clone__(self) -> Self:
        return self

    def __repr__(self) -> str:
        return f"<EncoderTemplate: {self.encoder.n_columns} columns, {self.encoder._layout.size} features>"

    def extended(self, fresh: TableEncoder) -> TableEncoder:
        """The encoder that has all these features, and also those of one that was fitted to the new rows alone."""
        coded = fresh._codings | {j: _joined(own, fresh._codings[j]) for j, own in self.encoder.coded}
        flagged = sorted({*self.encoder.flagged, *fresh.flagged})
        return replace(fresh, coded=sorted(coded.items()), flagged=flagged, names=self.encoder.names)

    def growth(self, extended: TableEncoder) -> Layout | None:
        """The layout in which each ``extended`` feature stems from one of these, or None if none was added.

        A new level takes after its category's last one, and a new flag after its column.
        """
        if extended._layout.size == self.encoder._layout.size:
            return None
        columns = self.encoder.n_columns
        places = {feature: columns + k for k, feature in enumerate(self.encoder._further_features)}
        last_level = {feature.column: place for feature, place in places.items() if feature.role == Role.INDICATOR}
        stems = [places.get(own, last_level.get(own.column, own.column)) for own in extended._further_features]
        return Layout(np.array([*range(columns), *stems]), extended._layout.roles, None, by_feature=False)


def _joined(old: Coding, fresh: Coding) -> Coding:
    """A level with an indicator keeps its place, if only with a share of 0. The others follow, commonest first."""
    if not isinstance(old, Category):
        return old
    assert isinstance(fresh, Category)
    levels = list(dict.fromkeys([*old.levels[: len(old.shares)], *fresh.levels]))
    shares = dict(zip(fresh.levels, fresh.shares.tolist(), strict=True))
    order = old.order and (fresh.order or old.order)
    return replace(old, levels=levels, order=order, shares=np.array([shares.get(level, 0.0) for level in levels]))

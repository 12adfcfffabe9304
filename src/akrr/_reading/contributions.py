"""Shapley values: how much each column moves a prediction away from the mean over some background rows.

A *path* turns a background row into the row that is explained, one column at a time, and credits each column with the
change in the prediction. Its Shapley value is the mean over all the orders and background rows. With few columns every
mixture of the two rows is predicted, which is exact. Otherwise random orders are taken, each forwards and backwards,
which is exact for effects of single columns and of pairs.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.special import comb

from akrr._base import TINY, Array
from akrr._core.basis import Centres
from akrr._core.model import Model
from akrr._core.predictor import Predictor
from akrr._core.rows import Block
from akrr._machine import threads
from akrr._machine.interpreter import Op
from akrr._machine.paths import Follower
from akrr._reading.importance import systematic
from akrr._tables.encoder import TableEncoder
from akrr._tables.new_rows import NewRows

BACKGROUND_ROWS = 100
_FEWEST_PREDICTIONS = 14_000  # spent on the random paths of one row
_MOST_EXACT_PREDICTIONS = 28_000  # spent on predicting every mixture for one row
_ORDERS_IN_A_ROUND = 100
_MOST_ROUNDS = 64
_STANDARD_ERROR = 0.005  # the rounds end once each standard error is within this share of the predictions' spread
_ENTRIES_AT_ONCE = 2**18  # about the most feature values in the mixed rows of one task

OfFeatures = Callable[[Array], Array]


def background_from(sample: Block, encoder: TableEncoder) -> Array:
    """Choose up to `BACKGROUND_ROWS` rows to stand for a weighted ``sample`` of features.

    They are returned as the columns were read, with their gaps put back.
    """
    order = np.argsort(sample.y[:, -1], kind="stable")
    is_all = len(order) <= BACKGROUND_ROWS and not np.ptp(sample.w)
    features = sample.X[order if is_all else order[systematic(sample.w[order], BACKGROUND_ROWS)]]
    values = features[:, : encoder.n_columns].copy()
    flags = features[:, encoder.n_columns :][:, : len(encoder.flagged)]
    values[:, encoder.flagged] = np.where(flags > 0, np.nan, values[:, encoder.flagged])
    return values


def _along_paths(model: Model) -> OfFeatures:
    """Return a function that gives the model's raw predictions, for rows that each differ little from the last.

    For a sum of radial terms it follows the changes, which is cheap. For any other kernel it is the model's
    ``predict``.
    """
    basis = model.basis
    if not isinstance(basis, Centres) or not model.coefficients.any():
        return model.predict
    origin = basis.points[:1]
    followers = []
    for term in basis._bound.terms:
        if term.program is None:
            return model.predict
        first, *rest = term.program
        if first.formula is None or any(step.op != Op.SCALE for step in rest):
            return model.predict
        scale = math.prod(step.constants[0] for step in rest)
        followers.append((term, Follower(first, term.embed(basis.points, origin), scale * model.coefficients)))

    def predict(X: Array) -> Array:
        values = model.linear_part(X)
        for term, follower in followers:
            follower.add_to(values, term.embed(X, origin))
        return values

    return predict


class Explainer:
    """A callable that gives the Shapley values of rows against some ``background`` rows.

    Both sets of rows hold the columns as the encoder has read them, and not features.
    """

    def __init__(self, predictor: Predictor, new_rows: NewRows, background: Array) -> None:
        self._predict = new_rows.averaged(predictor.predict)
        raw = _along_paths(predictor.model)
        self._predict_path = new_rows.averaged(lambda X: predictor.link.to_mean(raw(X)))
        self._background = background
        self._of_background = self._predict(background)
        self._rows_at_once = max(_ENTRIES_AT_ONCE // (new_rows.encoder._layout.size + predictor.n_targets), 1)
        count, columns = background.shape
        self._is_exact = 2**columns * count <= _MOST_EXACT_PREDICTIONS
        self._paths = count * math.ceil(_ORDERS_IN_A_ROUND / count)  # in a round, which uses each row equally often
        self._fewest_rounds = math.ceil(_FEWEST_PREDICTIONS / (2 * columns * self._paths))

    def __call__(self, rows: Array) -> Array:
        """Return the Shapley values, with the shape (rows, targets, columns + 1).

        The last entry is the mean prediction over the background.
        """
        explain = self._by_every_mixture if self._is_exact else self._by_paths
        contributions = [explain(row, prediction) for row, prediction in zip(rows, self._predict(rows), strict=True)]
        mean = np.broadcast_to(self._of_background.mean(axis=0), (len(rows), 1, self._of_background.shape[1]))
        return np.concatenate([contributions, mean], axis=1).swapaxes(1, 2)

    def _by_every_mixture(self, row: Array, prediction: Array) -> Array:
        """Return one row's exact Shapley values, by predicting every mixture of it with each background row."""
        columns = len(row)
        is_from_row = (np.arange(2**columns)[:, None] >> np.arange(columns) & 1).astype(bool)

        def total(span: slice) -> Array:
            mixed = np.where(is_from_row, row, self._background[span, None])
            return self._predict(mixed.reshape(-1, columns)).reshape(len(mixed), len(is_from_row), -1).sum(axis=0)

        spans = threads.spans(len(self._background), max(min(self._rows_at_once, 2048) // len(is_from_row), 1))
        means = np.sum(threads.results(total, spans), axis=0) / len(self._background)
        means[0] = self._of_background.mean(axis=0)
        means[-1] = prediction
        # A mixture is the end of a step for each column that it takes from the row, and the start of one for the rest.
        others = is_from_row.sum(axis=1, keepdims=True) - is_from_row
        return (np.where(is_from_row, 1, -1) / (columns * comb(columns - 1, others))).T @ means

    def _by_paths(self, row: Array, prediction: Array) -> Array:
        """Estimate one row's Shapley values from rounds of random paths, which go on until they agree.

        Among very many columns one round is enough, since few of them interact much.
        """
        rng = np.random.default_rng(0)
        rounds = list[Array]()
        allowed = _STANDARD_ERROR * np.vstack([self._of_background, prediction]).std(axis=0)
        while len(rounds) < _MOST_ROUNDS:
            rounds.append(self._one_round(row, prediction, rng))
            errors = np.std(rounds, axis=0) / math.sqrt(max(len(rounds) - 1, 1))
            if len(rounds) >= self._fewest_rounds and (errors <= allowed + TINY).all():
                break
        return np.mean(rounds, axis=0)

    def _one_round(self, row: Array, prediction: Array, rng: np.random.Generator) -> Array:
        """Return each column's mean credit over one round of random paths, each taken in both directions."""
        orders = rng.permuted(np.tile(np.arange(len(row)), (self._paths, 1)), axis=1)
        owners = np.arange(self._paths) % len(self._background)
        spans = threads.spans(self._paths, min(max(self._rows_at_once // (2 * len(row)), 1), -(-self._paths // 8)))
        totals = threads.results(lambda span: self._there_and_back(row, prediction, owners[span], orders[span]), spans)
        return np.sum(totals, axis=0) / (2 * self._paths)

    def _there_and_back(self, row: Array, prediction: Array, owners: Array, orders: Array) -> Array:
        """Return each column's total credit on some paths, each taken to the ``row`` and back again.

        A path starts at the background row that ``owners`` gives, and changes the columns in one of the ``orders``.

        To go back in the same order is to go there in the opposite one.
        """
        mixed = []
        steps = []
        for start, order in zip(self._background[owners], orders, strict=True):
            order = order[~((start == row) | (np.isnan(start) & np.isnan(row)))[order]]
            turns = np.full(len(row), len(row))
            turns[order] = np.arange(len(order))
            has_moved = turns < np.arange(1, len(order))[:, None]
            mixed += [np.where(has_moved, row, start), np.where(has_moved, start, row)]
            steps.append(order)
        mixtures = np.concatenate(mixed)
        credits = np.zeros((len(row), len(prediction)))
        predicted = self._predict_path(mixtures) if len(mixtures) else credits[:0]
        legs = np.split(predicted, np.cumsum([len(leg) for leg in mixed]))
        for order, first, there, back in zip(steps, self._of_background[owners], legs[::2], legs[1::2], strict=False):
            if len(order):
                credits[order] += np.diff([first, *there, prediction], axis=0)
                credits[order] -= np.diff([prediction, *back, first], axis=0)
        return credits

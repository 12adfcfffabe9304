"""The summary of a fitted model: a row for each column, and a few notes."""

from __future__ import annotations

from typing import Any

import numpy as np

from akrr._base import Array, is_option
from akrr._losses.base import Loss
from akrr._losses.transforms import Transform
from akrr._reading.profile import Profile
from akrr._reading.report import Report, distinct_lines, number, one_line
from akrr._reading.terms import term_names
from akrr._tables.classes import Classes
from akrr._tables.codings import Category, Coding, Date, Duration, Ignored
from akrr._tables.encoder import TableEncoder
from akrr._tables.labels import Labels
from akrr.kernels._base import bind
from akrr.kernels._sample import TrainingSample

_MOST_ROWS = 20  # with the notes, they fill a screen
_MOST_NAMED = 5  # in one note
_MOST_TARGETS = 3  # that get a column of slopes each


def summary_of(
    estimator: Any,
    profile: Profile | None,
    slopes: Array | None,
    targets: int,
    classes: Classes | None,
    on_validation: dict[str, str],
    on_loss: dict[str, str],
) -> Report:
    """Summarise a fitted estimator, with what a user can act on first. ``slopes`` is None to leave them out."""
    encoder = estimator.encoder_
    names = encoder._column_names
    importances = np.zeros(len(names)) if profile is None else profile.importances
    order = np.argsort(-importances, kind="stable")
    shown = order[:_MOST_ROWS]

    columns = {"column": [names[j] for j in shown], "kind": [_kind(encoder._codings.get(j)) for j in shown]}
    columns["missing"] = [_percentage(0 if profile is None else profile.missing[j]) for j in shown]
    has_slope = [not isinstance(encoder._codings.get(j), Category | Ignored) for j in shown]
    for k, target_slopes in enumerate([] if slopes is None else slopes.T[:_MOST_TARGETS]):
        label = "slope" if targets == 1 else f"slope {k if classes is None else distinct_lines(classes.names, 20)[k]}"
        columns[label] = [number(target_slopes[j]) if has else "" for j, has in zip(shown, has_slope, strict=True)]
    if profile is not None:
        columns["importance"] = [f"{importances[j]:.3f}" for j in shown]

    notes = dict(on_validation)
    if len(rest := order[_MOST_ROWS:]):
        weight = "" if profile is None else f", with an importance of {importances[rest].sum():.3f} in all"
        notes["not shown"] = f"{len(rest):,} more columns{weight}"
    notes |= _notes_on_columns(encoder) | _notes_on_slopes(estimator, slopes) | on_loss | _notes_on_the_fit(estimator)
    sizes = [] if profile is None else [f"{profile.rows:,} rows"]
    sizes += [f"{len(names):,} column" + "s" * (len(names) > 1)]
    sizes += [f"{targets:,} targets"] * (targets > 1) if classes is None else [f"{len(classes.labels):,} classes"]
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    title = f"{type(estimator).__name__}: {', '.join(sizes)}"
    return Report(title, list(columns), rows, notes, text_columns=2, leading_notes=len(on_validation))


def _kind(coding: Coding | None) -> str:
    if isinstance(coding, Category):
        return f"{'ordered' if coding.order else 'category'} ({sum(level is not None for level in coding.levels):,})"
    return {Date: "date", Duration: "duration", Ignored: "ignored"}.get(type(coding), "number")  # type: ignore[arg-type]


def _percentage(share: float) -> str:
    return "<1%" if 0 < share < 0.005 else f"{share:.0%}"


def _listed(items: list[str], separator: str = ", ", most: int = _MOST_NAMED) -> str:
    more = len(items) - most
    return separator.join(items[:most] + [f"and {more:,} more"] * (more > 0))


def _span(values: Array) -> str:
    """Describe an array of values in a few words: as one number, or as the range of the finite ones."""
    finite = values[np.isfinite(values)]
    if not finite.size or np.ptp(finite) == 0:
        return number(float(values.min()), 3)
    return f"{number(finite.min(), 2)} to {number(finite.max(), 2)}"


def _notes_on_the_fit(estimator: Any) -> dict[str, str]:
    kernel = bind(estimator.kernel_, TrainingSample.blank(estimator.encoder_._layout.size))
    terms = distinct_lines(list(dict.fromkeys(term_names(kernel, estimator.encoder_))), 80)
    if estimator.penalty_ < np.inf:
        notes = {"kernel": f"{_listed(terms, ' + ')}, with penalty={number(estimator.penalty_, 3)}"}
    else:
        notes = {"kernel": "none: the model is linear"}
    names = distinct_lines(estimator.encoder_._column_names)
    if periods := kernel.periods([names[j] for j in estimator.encoder_._layout.sources]):
        notes["period"] = _listed([f"{number(period, 6)} in {name}" for name, period in dict.fromkeys(periods)])
    backend = "your own" if estimator.backend_ is None else type(estimator.backend_).__name__
    size = "" if backend == "Exact" else f" with {estimator.n_components_:,} components"
    return notes | {"backend": f"{backend}{size}, {estimator.solver_} solver"}


def _notes_on_slopes(estimator: Any, slopes: Array | None) -> dict[str, str]:
    if slopes is None:
        return {}
    notes = {}
    sentences = []
    mu = getattr(estimator, "linear_penalty_", getattr(estimator, "linear_penalty", 0.0))
    is_shrunk = is_option(mu) or any(0 < value < np.inf for value in np.ravel(mu).astype(float))
    if is_shrunk:
        sentences.append("shrunk towards 0 by the linear penalty")
    if estimator.penalty_ < np.inf:
        sentences.append("only a part of each column's effect, if the kernel uses that column too")
    if sentences and slopes[: estimator.n_features_in_].any():
        whole = ". EffectsDisplay draws the whole effect" if estimator.penalty_ < np.inf else ""
        notes["slopes"] = ", and ".join(sentences) + whole
    if np.any(getattr(estimator, "l1_penalty_", getattr(estimator, "l1_penalty", 0.0))):
        notes["lasso"] = f"keeps {slopes.any(axis=1).sum():,} of {len(slopes):,} slopes, and sets the rest to 0"
    return notes


def notes_on_the_loss(loss: Loss, transform: Transform | None, classes: Classes | None) -> dict[str, str]:
    if classes is not None:
        return {
            "classes": _listed(distinct_lines(classes.names, 30), most=2 * _MOST_NAMED),
            "loss": loss.in_words(_span),
        }
    of_y = "none"
    if transform is not None:
        of_y = f"{transform.name}. The model is of that, but predictions and errors are in the units of y"
    return {"loss": loss.in_words(_span), "transform of y": of_y}


def notes_on_validation(losses: Array, baselines: Array, labels: Labels, loss: Loss) -> dict[str, str]:
    """Return the notes that give the validation error, beside the errors of simpler models.

    ``losses`` has the mean held-out loss of each target, or only their mean. ``baselines`` has the same in a row for
    the best constant, and in one for the linear model, as far as those are known.
    """
    measure, as_shown = ("RMSE", np.sqrt) if loss.is_quadratic else (loss.measure, np.asarray)
    names = distinct_lines(labels or [f"target {k}" for k in range(len(losses))])

    def in_words(target_losses: Array) -> str:
        if len(target_losses) == 1:
            return number(as_shown(target_losses)[0])
        each = [f"{number(error)} for {name}" for name, error in zip(names, as_shown(target_losses), strict=True)]
        return _listed(each, "; ", _MOST_ROWS)

    notes = {"validation": f"{measure} {in_words(losses)} on held-out rows"}
    if len(losses) > 1:
        notes["validation"] = f"{measure} on held-out rows: {in_words(losses)}"
    simpler = [loss.constant_in_words, "the linear model"]
    notes |= {
        f"with {name} alone": f"{measure} {in_words(baseline)}"
        for name, baseline in zip(simpler, baselines, strict=False)
    }
    return notes


def notes_on_the_rows(copies: int, used: int, shortened_from: int | None) -> dict[str, str]:
    """Return notes on how many rows were ``copies``, and how many were ``used`` under a time limit."""
    notes = {}
    if shortened_from is not None:
        part = f", and used {used:,} of the {shortened_from:,} rows" if used < shortened_from else ""
        notes["time limit"] = f"the search was shortened{part}. A longer time_limit may give a better model"
    if copies:
        notes["copies"] = f"{copies:,} of the rows repeat another, and were held out together with it"
    return notes


def _notes_on_columns(encoder: TableEncoder) -> dict[str, str]:
    names = distinct_lines(encoder._column_names)
    notes = {}
    if ignored := [(j, coding.reason) for j, coding in encoder.coded if isinstance(coding, Ignored)]:
        reasons = [f"{names[j]}, since {one_line(reason, 60)}" for j, reason in ignored]
        notes["ignored"] = _listed(reasons, "; ")
    if encoder.bounds is not None:
        bounded = [names[j] for j in np.flatnonzero(np.isfinite(encoder.bounds).any(axis=0))]
        notes["bounded"] = f"{_listed(bounded)}: a new value far beyond the training range is clipped"
    return notes

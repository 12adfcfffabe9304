"""The kernel part of a model, split into the terms of its kernel, each under a name that a reader can follow."""

from __future__ import annotations

import functools
import operator
from dataclasses import replace

import numpy as np

from akrr._bound.composite import Sum
from akrr._bound.kernel import BoundKernel
from akrr._core.basis import Centres, Waves
from akrr._core.model import Model
from akrr._tables.encoder import TableEncoder
from akrr.kernels import Kernel
from akrr.kernels._base import bind
from akrr.kernels._sample import TrainingSample


def _summands(kernel: BoundKernel) -> list[BoundKernel]:
    return [summand for part in kernel.parts for summand in _summands(part)] if isinstance(kernel, Sum) else [kernel]


def term_names(kernel: BoundKernel, encoder: TableEncoder) -> list[str]:
    """Return a name for each of the kernel's terms.

    Like terms within multiples of sums share one, as do the members of the averages that a search makes. Other terms
    that would share a name are numbered.
    """
    columns = encoder._column_names
    names = list[str]()
    by_feature = [columns[j] for j in encoder._layout.sources]
    for summand in _summands(kernel):
        new_names = [term.in_words(by_feature, encoder.n_columns) for term in summand.terms]
        if len(new_names) == 1:
            numbered = (new_names[0] if k == 1 else f"{new_names[0]} ({k})" for k in range(1, len(names) + 3))
            new_names = [next(name for name in numbered if name not in ["linear", *names])]
        names += new_names
    return names


def kernel_terms(model: Model, kernel: Kernel, encoder: TableEncoder, has_its_waves: bool) -> dict[str, Model]:
    """Split a model into one for each named term of its kernel, such that their kernel parts add up to the whole.

    With ``has_its_waves``, any waves were drawn term by term, by `BoundKernel.waves`. A user's backend may draw them in
    another order, so its terms stay together, under one name that lists them all.
    """
    basis = model.basis
    bound = basis._bound if isinstance(basis, Centres) else bind(kernel, TrainingSample.blank(len(model.centre)))
    names = term_names(bound, encoder)
    members = {name: [k for k, other in enumerate(names) if other == name] for name in names}
    if len(members) == 1:
        return {names[0]: model}
    if isinstance(basis, Centres):
        terms = [term.describe() for term in bound.terms]
        sums = {
            name: functools.reduce(operator.add, [terms[k] for k in positions]) for name, positions in members.items()
        }
        return {name: replace(model, basis=Centres(summed, basis.points)) for name, summed in sums.items()}
    assert isinstance(basis, Waves)
    counts = bound.wave_counts(basis._size)
    if not has_its_waves or len(counts) < len(names):
        return {" + ".join(members): model}
    owners = np.repeat(np.arange(len(counts)), counts)
    return {
        name: replace(model, coefficients=model.coefficients * np.isin(owners, positions)[:, None])
        for name, positions in members.items()
    }

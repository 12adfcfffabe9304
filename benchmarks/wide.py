"""Wide and sparse rows, beside scikit-learn's KernelRidge. It writes a table of docs/performance.md."""

import numpy as np
from common import apart, digits, machine, publish, table
from suite.wide import WORKS, entrants
from suite.work import allocated, seconds


def compare(name):
    calls = entrants(name)
    theirs, *ours = (call() for call in calls.values())
    assert all(theirs is None or np.allclose(own, theirs, rtol=0, atol=1e-9) for own in ours)
    their_time, *times = np.min([[seconds(call) for call in calls.values()] for _ in range(3)], axis=0)
    ratios = [f"{their_time / time:.2f}" for time in times]
    peaks = [f"{allocated(calls[label]) / 1e6:,.0f}" for label in ("scikit-learn", "KernelRidge")]
    return [name, digits(their_time), *[*ratios, ""][:2], *peaks]


if __name__ == "__main__":
    header = ["work", "scikit-learn, s", "over `KernelRidge`'s", "over `AdaptiveKernelRidge`'s"]
    rows = [apart(compare, name) for name in WORKS]
    text = table([*header, "scikit-learn, MB", "`KernelRidge`, MB"], rows)
    publish("docs/performance.md", "wide", f"{text}\n\nMeasured on {machine()}.")

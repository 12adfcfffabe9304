"""How a time limit is spent, with searches that only advance a clock of our own."""

import time

import numpy as np
import pytest

from akrr._core.problem import Problem
from akrr._core.rows import ArrayRows
from akrr._machine import deadline, threads
from akrr._tuning.pacing import TimeBudget, largest_in_time
from akrr._tuning.splits import Split, by_number
from akrr._tuning.thinning import thinned

LIMITS = np.geomspace(0.5, 3000, 120)


class Sizes:
    """Scopes that are only their sizes."""

    largest = 400.0

    def of_size(self, size):
        return size


@pytest.fixture
def spend(monkeypatch):
    """Gives, for a limit and the times of the searches, the size that is reached and the seconds that are spent."""
    now = [0.0]
    monkeypatch.setattr(deadline.clock, "now", lambda: now[0])

    def spend(limit, seconds_of, in_full):
        def search(size):
            for _ in range(200):
                now[0] += (in_full if size is None else seconds_of(size)) / 200
                deadline.check()
            return np.inf if size is None else size

        budget = TimeBudget(limit)
        return largest_in_time(search, Sizes(), budget), budget.spent

    return spend


@pytest.mark.parametrize("power", [0.7, 1.0, 1.6])
@pytest.mark.parametrize("in_full", [0.3, 2, 10], ids=lambda times: f"the full search takes {times} of the largest")
def test_the_limit_is_kept_however_the_times_grow(spend, power, in_full):
    def seconds_of(size):
        return 0.2 * size**power

    for limit in LIMITS:
        reached, spent = spend(limit, seconds_of, in_full * seconds_of(Sizes.largest))
        assert reached is not None
        assert spent <= 1.2 * limit or spent - limit < in_full * seconds_of(Sizes.largest) / 200


@pytest.mark.parametrize("in_full", [30, 160, 1000])
def test_more_time_gives_a_larger_search_and_in_the_end_the_full_one(spend, in_full):
    reached = np.array([spend(limit, lambda size: 0.2 * size, in_full)[0] for limit in LIMITS])
    # A longer limit may add a search on the way, which takes up to 2/7 of the time.
    assert (reached >= 0.7 * np.maximum.accumulate(reached)).all() and reached[-1] == np.inf
    is_in_between = (LIMITS > 2) & (reached < Sizes.largest)
    assert (0.2 * reached >= 0.55 * LIMITS)[is_in_between].all()


def test_there_is_no_result_if_the_smallest_search_takes_too_long(spend):
    assert spend(1.0, lambda size: 2.0, 10.0)[0] is None


def test_a_deadline_reaches_the_work_of_other_threads_and_ends_with_it(monkeypatch, two_threads):
    now = [0.0]
    monkeypatch.setattr(deadline.clock, "now", lambda: now[0])

    def work(_):
        now[0] += 1

    def nested():
        threads.each(lambda _: threads.each(work, range(1000)), range(2))
        return "finished"

    assert deadline.result_by(50, nested) is None and 50 < now[0] < 60
    assert nested() == "finished"


def test_the_clock_stands_still_while_it_is_stopped():
    with deadline.clock.stopped():
        before = deadline.clock.now()
        with deadline.clock.stopped():
            time.sleep(0.01)
        assert deadline.clock.now() == before
    time.sleep(0.01)
    assert deadline.clock.now() > before


def test_thinning_keeps_rare_values_and_small_splits_in_their_right_proportions():
    rng = np.random.default_rng(0)
    y = 1.0 * (np.arange(20_000) % 400 == 0)[:, None]
    problem = Problem(ArrayRows(rng.random((20_000, 1)), y), np.ones(1, bool), True)
    is_tested = np.arange(20_000) >= 19_995
    shares = []
    for _ in range(60):
        block = thinned(problem, 500, [Split.holding_out(by_number(is_tested))], rng)
        assert block.y.sum() >= 8 and is_tested[block.index].sum() == 5 and (np.diff(block.index) > 0).all()
        assert (block.y == y[block.index]).all() and len(block.w) < 560
        shares.append(np.average(block.y[:, 0], weights=block.w))
    assert np.mean(shares) == pytest.approx(y.mean(), rel=0.1)

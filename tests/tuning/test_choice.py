"""The rule for choosing, on trials whose errors are made up."""

import numpy as np
import pytest
from scipy.stats import ttest_rel

from akrr._losses.huber import Huber
from akrr._losses.squared_error import SquaredError
from akrr._tuning.choice import Judge, lowest
from akrr._tuning.contenders import Contender
from akrr._tuning.scores import HeldOut
from akrr._tuning.trial import Candidate, Grid, Trial

JUDGE, ERRORS = Judge(None, 1.0), np.random.default_rng(0).standard_normal(400)


def trial(errors, penalty=1.0, loss=SquaredError()):  # noqa: B008
    y, best = np.reshape(errors, (-1, 1)), Candidate(penalty, 0)
    grid = Grid(None, [np.zeros(1)], True, [None], loss, np.ones(1))
    held_out = HeldOut(y, 0 * y, np.ones(len(y)), np.arange(len(y)))
    return Trial(Contender(None), grid, None, {best: loss.value(y, 0 * y).mean(axis=0)}, best, held_out)


def test_the_benefit_of_the_doubt_is_a_paired_test():
    holder, outcomes = trial(ERRORS), set()
    for seed in range(40):
        errors = 0.95 * ERRORS + 0.2 * np.random.default_rng(seed + 1).standard_normal(400)
        rival, t = trial(errors), ttest_rel(ERRORS**2, errors**2).statistic * (400 / 399) ** 0.5
        assert JUDGE.winner(holder, [rival], benefit=1.5) is (rival if t > 1.5 else holder)
        assert JUDGE.winner(holder, [rival], benefit=0) is (rival if t > 0 else holder)
        outcomes.add(t > 1.5)
    assert outcomes == {False, True}


def test_rows_of_one_group_are_one_piece_of_evidence():
    holder, rival = trial(np.ones(400)), trial(np.repeat([0.5, 0.5, 1.0, 1.3], 100))
    assert JUDGE.winner(holder, [rival], 1.5) is rival
    assert Judge(np.arange(400) // 100, 1.0).winner(holder, [rival], 1.5) is holder


def test_a_row_that_is_many_observations_is_as_much_evidence():
    holder, rival = trial(np.ones(4)), trial([0.5, 0.5, 1.0, 1.3])
    assert JUDGE.winner(holder, [rival], 1.5) is holder
    assert Judge(None, 100.0).winner(holder, [rival], 1.5) is rival


def test_a_tenfold_gain_is_clear_though_one_row_makes_up_the_loss():
    holder, rival = (trial(np.r_[size, np.zeros(99)]) for size in (1e-3, 1e-6))
    assert JUDGE.winner(holder, [rival], 1.5) is rival
    assert JUDGE.winner(holder, [trial(np.r_[5e-4, np.zeros(99)])], 1.5) is holder


def test_ties_go_to_the_larger_penalty_and_then_the_earlier_trial():
    trials = [trial(ERRORS, penalty) for penalty in (0.1, 3.0, 3.0, 1.0)]
    assert lowest(trials) is trials[1]
    exact, linear = trial(np.zeros(5)), trial(np.zeros(5), np.inf)
    assert JUDGE.winner(exact, [linear], 1.5) is linear


def test_what_could_not_be_solved_loses():
    solved, failed = trial(ERRORS), trial(np.full(400, np.nan))
    assert failed.loss == np.inf
    assert JUDGE.winner(failed, [solved], 1.5) is JUDGE.winner(solved, [failed], 1.5) is solved


def test_the_yardstick_for_gains_ignores_how_far_out_the_outliers_lie():
    near, far = (trial(np.r_[ERRORS, size], loss=Huber(np.array([2.0]))) for size in (1e3, 1e9))
    assert near.dispersion == far.dispersion == pytest.approx(1, abs=0.15)
    assert trial(ERRORS).dispersion == trial(ERRORS).loss

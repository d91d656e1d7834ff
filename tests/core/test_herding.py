import jax
import numpy as np
import pytest

from mdq import core
from mdq import kernels as K
from tests.reference import draws, imq_stein

X = 1.5 * draws(40, 2)
MATRIX, K0 = imq_stein(X, -X), core.stein(K.IMQ(1.0), lambda x: -x)


def by_brute_force(n, cost=0.0, allowed=lambda chosen: np.ones(40, bool)):
    """Each pick gives the least sum over all pairs of picks."""
    chosen = []
    for _ in range(n):
        sums = np.array([MATRIX[np.ix_(*[[*chosen, i]] * 2)].sum() for i in range(40)])
        chosen.append(int(np.argmin(np.where(allowed(chosen), sums + cost, np.inf))))
    return chosen


def herd(x, n, **options):
    return jax.jit(lambda x: core.herd(K0, x, n, **options))(x).tolist()


def test_picks_follow_the_textbook_rule_for_each_member_of_a_batch():
    picks = jax.jit(jax.vmap(lambda x: core.herd(K0, x, 30)))(np.stack([X, X[::-1]]))
    assert picks[0].tolist() == by_brute_force(30) == (39 - picks[1]).tolist()


def test_cost_mask_and_unique_restrict_the_picks():
    cost, mask = draws(40, seed=1), np.arange(40) % 3 > 0
    expected = by_brute_force(20, cost, lambda chosen: mask & ~np.isin(np.arange(40), chosen))
    broken = np.where(mask[:, None], X, np.nan)
    assert herd(broken, 20, cost=cost, mask=mask, unique=True) == expected


def test_each_pick_comes_from_the_group_whose_turn_it_is():
    groups, turns = np.arange(40) % 3, np.array([2, 0, 0, 1, 2])
    expected = by_brute_force(5, allowed=lambda chosen: groups == turns[len(chosen)])
    assert herd(X, 5, groups=groups, turns=turns) == expected


@pytest.mark.parametrize("options", [{}, {"batch": 2000, "key": jax.random.key(0)}])
def test_once_a_group_has_no_rows_left_the_best_of_the_others_is_picked(options, tolerance):
    groups, turns = 1 * (np.arange(40) == 7), np.array([1, 1, 5, 1])
    expected = by_brute_force(
        4, allowed=lambda chosen: ~np.isin(np.arange(40), chosen) if chosen else groups == 1
    )
    assert herd(X, 4, groups=groups, turns=turns, unique=True, **options) == expected


def test_a_small_batch_is_drawn_from_the_rows_that_may_be_picked():
    mask, groups, turns = np.arange(40) < 8, np.arange(40) % 4, np.arange(20) % 4
    options = {"mask": mask, "batch": 2, "key": jax.random.key(0)}
    assert set(herd(X, 20, **options)) <= set(range(8))
    picks = np.array(herd(X, 20, groups=groups, turns=turns, **options))
    assert mask[picks].all() and (groups[picks] == turns).all()


def test_after_enough_sweeps_no_swap_helps():
    picks = herd(X, 6, sweeps=10)
    least = MATRIX[np.ix_(picks, picks)].sum()
    for slot, row in np.ndindex(6, 40):
        swapped = [*picks[:slot], row, *picks[slot + 1 :]]
        assert MATRIX[np.ix_(swapped, swapped)].sum() >= least - 1e-12


def test_a_batch_that_holds_every_row_gives_the_same_picks():
    assert herd(X, 8, batch=2000, key=jax.random.key(0)) == by_brute_force(8)


@pytest.mark.parametrize(
    ("x", "options"),
    [(np.where(X.max() == X, np.nan, X), {}), (X, {"mask": np.arange(40) < 2, "unique": True})],
    ids=["not finite", "too few"],
)
def test_a_failure_gives_minus_one(x, options):
    assert herd(x, 3, **options) == [-1] * 3


def test_progress_can_stop_the_loop():
    assert herd(X, 4, progress=lambda count: count < 2) == [*by_brute_force(2), -1, -1]

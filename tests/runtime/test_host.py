import jax
import numpy as np

from mdq._inputs.digits import copies_of
from mdq._runtime.host import eager_only, filled, is_known_true, to_python, totals


def test_values_are_read_only_if_they_are_not_traced():
    def read(x):
        seen.append((is_known_true(x > 0), eager_only(float)(x), type(to_python(x)) is float))

    seen = []
    read(np.float64(2))
    jax.eval_shape(read, 2.0)
    assert seen == [(True, 2.0, True), (False, None, False)]


def test_traced_or_not_the_answers_agree():
    def answers(x, groups, length):
        return copies_of(x), totals(groups, x[:, 0], 3), filled(x[:, 0], length, 4)

    arguments = np.array([[1.0], [2.0], [1.0], [4.0]]), np.array([0, 2, 2, 0]), np.array(2)
    eager, traced = ([a.tolist() for a in f(*arguments)] for f in (answers, jax.jit(answers)))
    assert eager == [[0, 1, 0, 3], [5, 0, 3], [1, 2]]
    assert traced == [*eager[:2], [1, 2, 2, 2]]

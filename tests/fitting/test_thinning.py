import numpy as np

from mdq._fitting.thinning import apportion


def test_seats_go_to_the_highest_quotients():
    votes = np.array([53.0, 24.0, 23.0])
    quotients = votes[:, None] / np.arange(1, 15, 2)
    order = np.argsort(-quotients, axis=None)[:7] // 7
    assert apportion(votes, np.zeros(3), 7).tolist() == order.tolist()

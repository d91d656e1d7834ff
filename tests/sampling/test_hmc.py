import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from mdq._sampling.affine import Affine
from mdq._sampling.atlas import Transport
from mdq._sampling.hmc import Chains, Steps, transition


def test_steps_that_follow_the_score_leave_the_density_unchanged():
    """A log-gamma law, in coordinates so wide that the step size varies severalfold."""
    rng, law = np.random.default_rng(0), stats.loggamma(0.8)

    def density(x):
        return jnp.sum(0.8 * x - jnp.exp(x), axis=1), 0.8 - jnp.exp(x)

    @jax.jit
    def run(x, noise):
        transport, (log_p, scores) = (
            Transport.of(Affine.diagonal(x[0] * 0, x[0] * 0 + 6)),
            density(x),
        )

        def step(chains, noise):
            return transition(density, transport, chains, Steps(0.3, 2), noise)[0], None

        return jax.lax.scan(step, Chains(x, scores, log_p, x / 6, 6 * scores, log_p), noise)[0].x

    x = law.rvs((20_000, 1), rng)
    end = run(x, rng.normal(size=(20, 20_000, 5)))
    assert abs(np.corrcoef(x[:, 0], end[:, 0])[0, 1]) < 0.1
    assert stats.kstest(end[:, 0], law.cdf).pvalue > 0.01

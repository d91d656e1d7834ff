import os
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest

import mdq

RESULT = mdq.PointSet(
    {"<b>": np.array([1.0, 2.0, 1.0, 9.0])},
    np.array([0.25, 0.5, 0.25, 0.0]),
    np.array(0.125),
    None,
    np.ones(2),
    np.array(True),
    np.array([7, 3, 7, 5]),
)


def test_expect_spends_no_call_on_repeats_or_zero_weights():
    calls = []
    assert RESULT.expect(lambda p: calls.append(p) or float(p["<b>"]) ** 2) == 2.5
    assert len(calls) == 2


def test_expect_averages_pytrees_and_indicators():
    for vectorise in (False, True):
        means = RESULT.expect(lambda p: {"x": p["<b>"], "big": p["<b>"] > 1}, vectorise=vectorise)
        assert means == {"x": 1.5, "big": 0.5}
    assert jax.jit(lambda r: r.expect(lambda p: p["<b>"]))(RESULT) == 1.5


def test_expect_names_the_row_where_f_fails():
    with pytest.raises(ValueError, match="row 1"):
        RESULT.expect(lambda p: np.nan if p["<b>"] == 2 else 0.0)


def test_summary_is_short_and_names_stay_text():
    assert repr(RESULT) == "PointSet(n=4, d=1, unequal weights, discrepancy=0.125, converged=True)"
    assert "<th>&lt;b&gt;</th><td>1.5</td><td>0.5</td>" in RESULT._repr_html_()


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_long_run_shows_a_bar_in_a_terminal_and_stops_on_ctrl_c():
    import termios

    script = """
import mdq, optax, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.alarm(120)
mdq.quantise(mdq.Normal(0, 1), 500, optimiser=optax.sgd(1e-6), steps=10**6)
"""
    reader, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    process = subprocess.Popen([sys.executable, "-c", script], stderr=terminal)
    os.close(terminal)
    seen = b""
    while b"quantise:" not in seen:
        seen += os.read(reader, 1024)
    process.send_signal(signal.SIGINT)
    while b"KeyboardInterrupt" not in seen:
        seen += os.read(reader, 1024)
    assert process.wait(60) == -signal.SIGINT
    os.close(reader)

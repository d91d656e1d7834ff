"""Help, errors and the writing of files."""

import gzip
import os
import signal
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import pytest

import mdq


@pytest.mark.parametrize(
    "command", ["", "thin", "ksd", "reweight", "estimate", "cube", "stipple", "demo"]
)
def test_help_has_examples_and_loads_no_jax(command):
    words = [sys.executable, "-X", "importtime", "-m", "mdq", *command.split(), "--help"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    assert f"examples:\n  mdq {command}" in done.stdout
    assert "jax" not in done.stderr and "numpy" not in done.stderr


def test_the_version_is_the_packages(run):
    assert run("--version").out == f"mdq {mdq.__version__}\n"


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("thin bad.csv -n 1", 1, "bad.csv, line 3, column 2 ('b') holds nan"),
        ("thin bad.csv -n 1", 1, "out of --columns"),
        ("thin absent.csv -n 1", 1, "absent.csv: No such file"),
        ("thin good.csv -n 1 --columns c", 1, "no column 'c'"),
        ("thin good.csv -n 3 --unique", 1, "unique"),
        ("ksd good.csv", 1, "pass --scores"),
        ("reweight good.csv", 1, "pass --scores"),
        ("thin good.csv -n 1 -o absent/out.csv", 1, "folder is missing"),
        ("thin good.csv -n 1 -o .", 1, "is a folder"),
        ("thin absent.csv -n 1 -o out.xlsx", 1, ".xlsx is not among the formats"),
        ("thin absent.csv -n 1 -o out.json.gz", 1, ".json is not among the formats"),
        ("cube -n 4 -d 2 -o out.png", 1, ".png is not among the formats"),
        ("stipple good.csv -n 5", 1, "good.csv is not an image"),
        ("stipple good.csv -n 5 -o out.pdf", 1, "must end in .svg"),
        ("thin good.csv", 2, "required: -n"),
        ("cube -n 0 -d 2", 2, "-n: must be a whole number from 1"),
        ("ksd good.csv --lengthscale nan", 2, "must be a positive number"),
    ],
)
def test_an_error_is_one_line(run, words, status, message):
    Path("good.csv").write_text("a,b\n0.5,1\n1.5,2\n")
    Path("bad.csv").write_text("a,b\n0.5,1\n1.5,nan\n")
    done = run(words, status=status)
    (line,) = done.err.splitlines()
    assert line.startswith("mdq: error: ") and message in line
    assert not done.out


def test_running_out_of_memory_in_jax_is_said_plainly(run, monkeypatch):
    monkeypatch.setattr(mdq, "quantise", lambda *_, **__: jnp.ones(2**55).block_until_ready())
    assert "out of memory; use fewer" in run("cube -n 4 -d 2", status=1).err


@pytest.mark.parametrize("output", ["a.csv", "./b.csv", "soft.csv", "hard.csv"])
def test_an_input_is_never_overwritten(run, output):
    for name in ("a.csv", "b.csv"):
        Path(name).write_text("0.5\n1.5\n")
    os.symlink("a.csv", "soft.csv")
    os.link("b.csv", "hard.csv")
    assert "also an input" in run(f"thin a.csv --scores b.csv -n 1 -o {output}", status=1).err
    assert Path(output).read_text() == "0.5\n1.5\n"


def test_a_failed_write_leaves_the_old_file_and_nothing_else(run):
    resource = pytest.importorskip("resource")
    Path("a.csv").write_text("x\n0.5" + "0" * 100_000 + "\n1.5" + "0" * 100_000 + "\n")
    Path("out.csv").write_text("old")
    os.chmod("out.csv", 0o640)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**19, limits[1]))  # as if the disk were full
    try:
        assert "out.csv: File too large" in run("thin a.csv -n 10 -o out.csv", status=1).err
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert sorted(os.listdir()) == ["a.csv", "out.csv"]
    assert Path("out.csv").read_text() == "old"
    run("thin a.csv -n 10 -o out.csv")
    assert len(Path("out.csv").read_text().splitlines()) == 11
    assert os.stat("out.csv").st_mode & 0o777 == 0o640


@pytest.mark.slow
def test_a_run_fills_the_users_cache_unless_told_not_to(tmp_path):
    (tmp_path / "scores.csv").write_text("-0.5\n1.5\n")
    home = tmp_path / "home"
    env = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XDG_", "MDQ_"))}
    env |= {"HOME": str(home), "PYTHONPATH": str(Path(mdq.__file__).parents[1])}

    def ksd(*options, **settings):
        words = [sys.executable, "-m", "mdq", "ksd", "-", "--scores", "scores.csv", *options]
        pipe = {"input": gzip.compress(b"0.5\n-1.5\n"), "capture_output": True}
        done = subprocess.run(words, cwd=tmp_path, env=env | settings, check=True, **pipe)
        return done.stdout, done.stderr

    plain = ksd("--no-cache")
    assert ksd(MDQ_NO_CACHE="1") == plain and not home.exists()
    assert ksd() == plain
    entries = list(home.rglob("mdq/*-cache"))
    assert entries and ksd() == plain
    assert b"cache hit" in ksd(JAX_LOGGING_LEVEL="DEBUG")[1]
    for entry in entries:
        entry.write_bytes(b"cut")
    entries[0].write_bytes(b"")
    assert ksd() == plain and all(entry.stat().st_size > 100 for entry in entries)
    entries[0].rename(entries[0].with_name("undated-cache"))  # JAX can write nothing beside it
    assert ksd() == ksd() == plain and all(entry.exists() for entry in entries)
    assert ksd(HOME=str(tmp_path / "scores.csv")) == plain  # no folder can be made there


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
@pytest.mark.parametrize(
    "work",
    [
        "while True:\n try: time.sleep(1)\n except BaseException: pass",  # as some imports do
        "hashlib.pbkdf2_hmac('sha256', b'', b'', 2**30)",  # as compiled code does
    ],
    ids=["swallowed", "deferred"],
)
def test_ctrl_c_ends_the_command_at_any_moment_and_leaves_no_draft(tmp_path, work):
    (draft := tmp_path / "draft").mkdir()
    code = f"""
import hashlib, os, signal, threading, time
from mdq import _cli
signal.signal(signal.SIGINT, signal.default_int_handler)
_cli.process.DRAFTS.add({str(draft)!r})
_cli.build_parser = lambda: exec({work!r})
threading.Timer(0.3, os.kill, [os.getpid(), {signal.SIGINT:d}]).start()
_cli.main()
"""
    root = Path(mdq.__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", code], cwd=root, capture_output=True, timeout=60)
    assert (done.returncode, done.stderr, draft.exists()) == (130, b"mdq: interrupted\n", False)


def test_the_demo_beats_as_many_exact_draws(run):
    lines = {words[0]: words[1:] for words in map(str.split, run("demo").out.split("\n")) if words}
    ours, random = map(float, lines["KSD"])
    assert ours < random / 2
    # The means of posteriordb's reference draws.
    assert float(lines["mu"][0]) == pytest.approx(4.41, abs=0.15)
    assert float(lines["tau"][0]) == pytest.approx(3.60, abs=0.25)
    assert float(lines["tau"][2]) == pytest.approx(3.60, abs=1.0)  # Three standard errors.


@pytest.mark.slow
def test_cube_starts_no_accelerator():
    """JAX fails if it tries to start this one."""
    env = os.environ | {"JAX_PLATFORMS": "absent", "MDQ_NO_CACHE": "1"}
    command = [sys.executable, "-m", "mdq", "cube", "-n", "2", "-d", "1"]
    assert len(subprocess.check_output(command, env=env, text=True).split()) == 3

import socket
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
JOB = [sys.executable, str(Path(__file__).with_name("mesh_job.py"))]


def launch(count, *options):
    """Each process's exit code and output."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    commands = [[*JOB, str(port), str(count), str(i), *options] for i in range(count)] or [JOB]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [subprocess.Popen(command, **pipes) for command in commands]
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    return [
        (process.returncode, output) for process, output in zip(processes, outputs, strict=True)
    ]


@pytest.mark.parametrize("count", [0, 2], ids=["four devices", "two processes"])
def test_mesh_gives_the_single_device_result(count):
    for code, output in launch(count):
        assert code == 0 and "agreed" in output, output


def test_survivor_of_a_dead_process_ends_with_an_error():
    (code, output), (dead, _) = launch(2, "die")
    assert dead == 1 and code != 0 and "agreed" not in output

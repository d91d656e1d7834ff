"""Execute the notebooks, and fail on any error: python notebooks/run.py [--write] [names]."""

import argparse
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

FOLDER = Path(__file__).parent


def execute(path):
    """The notebook with fresh outputs."""
    notebook = nbformat.read(path, as_version=4)
    # With no folders to search, "python3" is this interpreter, whatever kernels are installed.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, km=manager, timeout=300, record_timing=False)
    with tempfile.TemporaryDirectory() as sockets:
        if sys.platform != "win32":  # No network port is needed, and ipykernel warns of one.
            manager.transport, manager.ip = "ipc", f"{sockets}/kernel"
        return client.execute(cwd=str(FOLDER), cleanup_kc=True)


def take_warnings(notebook):
    """Remove what went to stderr, and return the part that is not a progress bar."""
    text = ""
    for cell in notebook.cells:
        if cell.cell_type != "code":
            continue
        kept = []
        for output in cell.outputs:
            if output.get("name") == "stderr":
                text += output.text
            elif kept and output.get("name") == kept[-1].get("name") == "stdout":
                kept[-1].text += output.text  # Where a stream is cut depends on timing.
            else:
                kept.append(output)
        cell.outputs = kept
    return re.sub(r"\r[^\r\n]*(?=\r)|\r", "", text).strip()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of file names; the default is all")
    parser.add_argument("--write", action="store_true", help="save them with their outputs")
    args = parser.parse_args()
    paths, names = sorted(FOLDER.glob("*.ipynb")), [Path(name).name for name in args.names]
    for name in names:
        if not any(name in path.name for path in paths):
            parser.error(f"no notebook matches {name!r}; there are {[p.stem for p in paths]}")

    failed = False
    for path in paths:
        if names and not any(name in path.name for name in names):
            continue
        began = time.perf_counter()
        try:
            notebook = execute(path)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            print(f"{path.name} failed:\n{error}", file=sys.stderr)
            failed = True
            continue
        print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)
        if warnings := take_warnings(notebook):
            print(warnings, file=sys.stderr)
        if args.write:
            notebook.metadata.language_info = {"name": "python"}
            nbformat.write(notebook, path)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())

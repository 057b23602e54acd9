"""Runs the examples of the README and the docs, and the notebooks, each in an empty folder.

A page's Python blocks share one namespace, and its `fbkmr` commands run in order with them. A block whose first
line is `# Needs ...` is only compiled. With --write, the notebooks are saved with their new outputs.
"""

import contextlib
import io
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_page(path: Path) -> None:
    namespace: dict = {}
    for language, code in BLOCK.findall(path.read_text(encoding="utf-8")):
        runnable = not code.startswith("# Needs")
        if language == "python":
            program = compile(code, path.name, "exec")
            if runnable:
                with contextlib.redirect_stdout(io.StringIO()):
                    exec(program, namespace)
        elif runnable:
            for command in re.findall(r"(?:^|&& )(fbkmr .*)", code.replace("\\\n", ""), re.MULTILINE):
                subprocess.run(shlex.split(command, comments=True), check=True, stdout=subprocess.DEVNULL)


def run_notebook(path: Path, write: bool) -> None:
    import nbclient
    import nbformat

    # NumPyro's import of tqdm warns in a kernel without widgets, and would put this machine's paths in the outputs.
    os.environ["PYTHONWARNINGS"] = "ignore:IProgress not found"
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, timeout=1800, record_timing=False)
    if write:
        nbformat.write(notebook, path)


def run_apart(path: Path, flags: list[str]) -> bool:
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run([sys.executable, __file__, str(path), *flags], cwd=folder, capture_output=True, text=True)
    print(
        f"{path.relative_to(ROOT)}: {time.perf_counter() - began:.0f} s",
        done.stderr if done.returncode else "",
        flush=True,
    )
    return not done.returncode


def main(arguments: list[str]) -> None:
    if arguments and arguments[0] != "--write":
        path = Path(arguments[0])
        return run_page(path) if path.suffix == ".md" else run_notebook(path, "--write" in arguments)
    pages = [] if arguments else [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    paths = [
        *sorted(ROOT.glob("notebooks/*.ipynb")),
        *(p for p in pages if BLOCK.search(p.read_text(encoding="utf-8"))),
    ]
    with ThreadPoolExecutor(2) as pool:
        if not all(list(pool.map(run_apart, paths, [arguments] * len(paths)))):
            sys.exit("An example failed.")


if __name__ == "__main__":
    main(sys.argv[1:])

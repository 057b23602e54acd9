"""Every time in the manual, measured in turn on this machine. It takes hours.

Each benchmark's output is kept in `benchmarks/runs/times`, so the same command resumes. To measure anew, as on another
machine, remove `benchmarks/runs`. The peers must already be installed: R with bkmr and fbkmrjax, and kernelmix.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from benchmarks.common import RUNS
from benchmarks.everyday import ROOT


def commands(folder: Path, registry: Path | None) -> dict[str, list[object]]:
    own = ["--registry", registry] if registry else []
    return {
        "everyday": [folder, *own],
        "outcomes": ["--sizes", 1500, 30_000, "everyday", "registry", "--data", folder],
        "terms": ["variants"],
        "flexible": [folder, *own],
        "surveys": ["--cases", "cost"],
        "further_analyses": ["--cases", "imputation_time"],
        "split_median": [],
        "r_script": ["--cases", "timing"],
        "peers": [],
        "everyday_knots": [folder],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of the public data; see benchmarks.public_data")
    parser.add_argument("--registry", type=Path, help="as for benchmarks.everyday")
    parser.add_argument("--only", nargs="+", choices=commands(Path(), None))
    options, failed = parser.parse_args(), []
    (RUNS / "times").mkdir(parents=True, exist_ok=True)
    for name, arguments in commands(options.folder.resolve(), options.registry and options.registry.resolve()).items():
        if options.only and name not in options.only:
            continue
        print(f"== {name}", flush=True)
        if not (kept := RUNS / "times" / f"{name}.txt").exists():
            command = [sys.executable, "-m", f"benchmarks.{name}", *map(str, arguments)]
            done = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True)
            if done.returncode:
                failed.append(name)
                continue
            kept.write_text(done.stdout)
        print(kept.read_text())
    if failed:
        sys.exit(f"These failed, and the same command tries them again: {', '.join(failed)}.")


if __name__ == "__main__":
    main()

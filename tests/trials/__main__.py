"""`python -m tests.trials`: `optimize` at its defaults on generated problems."""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from tests.trials.families import FAMILIES
from tests.trials.table import Trial, table

ROOT = Path(__file__).parent.parent.parent
OPTIMA = Path(__file__).with_name("optima")
MOST_SECONDS = 420  # a run that takes longer counts as a share of zero


def call(*step, library=ROOT, timeout=None):
    command = [sys.executable, "-P", "-m", "tests.trials.worker", json.dumps(step)]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(library), str(ROOT)])}
    done = subprocess.run(
        command, env=environment, capture_output=True, text=True, check=True, timeout=timeout
    )
    return json.loads(done.stdout.splitlines()[-1])


def cached(path, compute):
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(compute()) + "\n")
    return json.loads(path.read_text())


def scored_run(library, family, seed, likelihood):
    started = time.perf_counter()
    try:
        run = call("run", family, seed, likelihood, library=library, timeout=MOST_SECONDS)
    except subprocess.TimeoutExpired:
        return {"error": "stopped", "seconds": MOST_SECONDS}
    except subprocess.CalledProcessError as failure:
        return {"error": failure.stderr[-600:], "seconds": time.perf_counter() - started}
    return {**run, "gain": call("score", family, seed, run["design"])}


def checked_out(revision, folder):
    archive = subprocess.check_output(["git", "archive", revision, "jaxdesign"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def trials(options, library, folder):
    for seed in options.seeds:
        for family in options.families:
            best = cached(OPTIMA / f"{family}-{seed}.json", lambda: call("optimum", family, seed))  # noqa: B023
            for mode in options.modes:
                arguments = (family, seed, mode == "likelihood")
                path = folder / f"{family}-{seed}-{mode}.json"
                run = cached(path, lambda: scored_run(library, *arguments))  # noqa: B023
                trial = Trial(*arguments, best["gain"], run)
                print(trial.line(), flush=True)
                yield trial


def main():
    parser = argparse.ArgumentParser("python -m tests.trials", description=__doc__)
    modes = ["likelihood", "simulator"]
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    parser.add_argument("--families", choices=FAMILIES, nargs="+", default=list(FAMILIES))
    parser.add_argument("--modes", choices=modes, nargs="*", default=modes)
    parser.add_argument("--revision", help="run this commit's library, not the working tree's")
    parser.add_argument("--keep", type=Path, help="a folder of runs, to resume or to print again")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        library = checked_out(options.revision, scratch) if options.revision else ROOT
        print("\n" + table(list(trials(options, library, options.keep or Path(scratch)))))


if __name__ == "__main__":
    main()

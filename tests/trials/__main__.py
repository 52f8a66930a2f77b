"""`python -m tests.trials`: `optimize` at its defaults on generated problems."""

import argparse
import functools
import io
import itertools
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from tests.trials.case import BELIEFS, MODES, UTILITIES
from tests.trials.families import FAMILIES, generate
from tests.trials.table import Trial, table

ROOT = Path(__file__).parent.parent.parent
OPTIMA = Path(__file__).with_name("optima")
MOST_SECONDS = 420  # a run that takes longer counts as a share of zero


def call(*step, library=ROOT, timeout=None):
    command = [sys.executable, "-P", "-m", "tests.trials.worker"]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(library), str(ROOT)])}
    done = subprocess.run(
        command,
        input=json.dumps(step),
        env=environment,
        capture_output=True,
        text=True,
        check=True,
        timeout=timeout,
    )
    return json.loads(done.stdout.splitlines()[-1])


def cached(path, compute):
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(compute()) + "\n")
    return json.loads(path.read_text())


def timed_run(library, *arguments):
    started = time.perf_counter()
    try:
        return call("run", *arguments, library=library, timeout=MOST_SECONDS)
    except subprocess.TimeoutExpired:
        return {"error": "stopped", "seconds": MOST_SECONDS}
    except subprocess.CalledProcessError as failure:
        return {"error": failure.stderr[-600:], "seconds": time.perf_counter() - started}


def checked_out(revision, folder):
    archive = subprocess.check_output(["git", "archive", revision, "jaxdesign"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def trials_of(family, seed, utility, beliefs, options, library, folder):
    """Those that share a scorer: for one utility, under the prior or after the pilot."""
    has_pilot = beliefs != ["prior"]
    stem = f"{family}-{seed}" + ("" if utility == "gain" else f"-{utility}")
    name, case = stem + ("-pilot" if has_pilot else ""), (family, seed, has_pilot)
    best = cached(OPTIMA / f"{name}.json", lambda: call("optimum", *case, utility))
    if best["gain"] == best.get("nothing"):  # a constraint may leave nothing to be learned
        return []
    earlier = has_pilot and cached(folder / f"{name}.json", lambda: call("pilot", family, seed))
    runs, paths = {}, {}
    for belief, mode in itertools.product(beliefs, options.modes):
        for budget in options.budgets if mode == "blackbox" else [None]:
            setting = (mode, belief, budget)
            path = paths[setting] = folder / f"{stem}-{mode}-{belief}-{budget}.json"
            arguments = (family, seed, mode, belief, earlier, budget, utility)
            runs[setting] = cached(path, functools.partial(timed_run, library, *arguments))
    unscored = [one for one, run in runs.items() if "design" in run and "gain" not in run]
    designs = [runs[setting]["design"] for setting in unscored]
    for setting, gain in zip(unscored, designs and call("score", *case, designs, utility)):
        runs[setting] = {**runs[setting], "gain": gain}
        paths[setting].write_text(json.dumps(runs[setting]))
    ends = best["gain"], best.get("nothing", 0.0)
    return [Trial(family, seed, utility, *setting, *ends, run) for setting, run in runs.items()]


def trials(options, library, folder):
    after_pilot = [belief for belief in options.beliefs if belief != "prior"]
    for problem in itertools.product(options.seeds, options.families, options.utilities):
        seed, family, utility = problem
        if (case := generate(family, seed, utility)) is None:
            continue
        groups = [["prior"]] if "prior" in options.beliefs else []
        if after_pilot and case.piloted:
            groups.append(after_pilot)
        for beliefs in groups:
            for trial in trials_of(family, seed, utility, beliefs, options, library, folder):
                print(trial.line(), flush=True)
                yield trial


def main():
    parser = argparse.ArgumentParser("python -m tests.trials", description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    parser.add_argument("--families", choices=FAMILIES, nargs="+", default=list(FAMILIES))
    parser.add_argument("--utilities", choices=UTILITIES, nargs="+", default=UTILITIES)
    parser.add_argument("--modes", choices=MODES, nargs="*", default=MODES)
    parser.add_argument("--beliefs", choices=BELIEFS, nargs="+", default=BELIEFS)
    parser.add_argument("--budgets", type=int, nargs="+", default=[2000], help="of a black box")
    parser.add_argument("--revision", help="run this commit's library, not the working tree's")
    parser.add_argument("--keep", type=Path, help="a folder of runs, to resume or to print again")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        library = checked_out(options.revision, scratch) if options.revision else ROOT
        print("\n" + table(list(trials(options, library, options.keep or Path(scratch)))))


if __name__ == "__main__":
    main()

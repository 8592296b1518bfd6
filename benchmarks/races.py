"""The default solve against the fastest rival on each system."""

import importlib.util
import json
import math
import statistics

from benchmarks import contenders
from benchmarks.chart import CONTENDERS, SETS, draw_race, draw_summary, lead
from benchmarks.choice_workloads import CHOICES
from benchmarks.hard_workloads import HARD
from benchmarks.harness import geometric_mean, report, require, shared_matrices
from benchmarks.workloads import FOLDER, WORKLOADS, load, stored
from tests.support.problems import noise

RUNS = 3
CLOSE = 1.4  # A rival that is so near the fastest in the first run takes part in the others.
STARTING_SECONDS = 4  # A process may take so long to start, to repeat a short solve and to check its answer.
WIDTHS = {"one": 1, "all": 16}


def rivals():
    has_pardiso = importlib.util.find_spec("pypardiso")
    if not (has_pardiso and contenders.PETSC):
        print("Some rivals are not installed, which flatters gpucg; see benchmarks/contenders.py.")
    direct = [contenders.pardiso_minimum_degree, contenders.pardiso] if has_pardiso else []
    return direct, [contenders.hypre, contenders.petsc] if contenders.PETSC else []


def _is_solved(figures, key, largest_residual=10 * contenders.RTOL):
    return key in figures and figures[f"{key} residual"] < largest_residual


def _first_runs(stem, others):
    """Each rival is stopped once it can no longer beat one before it."""
    runs = {}
    fastest = math.inf
    for rival in others:
        seconds = min(contenders.SECONDS, STARTING_SECONDS + CLOSE * fastest)
        figures = runs[rival] = contenders.run(rival, stem, seconds)
        if _is_solved(figures, "one") and _is_solved(figures, "all"):
            fastest = min(fastest, figures["all"])
    return runs


def race_on(stem, others):
    """For each width: each contender's median seconds or why it has none, and what gpucg chose.

    Where rounding keeps the direct solvers above the tolerance, gpucg must come within 3× of them.
    """
    first = _first_runs(stem, others)
    limits = {}
    close = set()
    for key in WIDTHS:
        reachable = min(
            (figures[f"{key} residual"] for figures in first.values() if key in figures), default=0
        )
        limits[key] = 3 * reachable if reachable > contenders.RTOL else 1.01 * contenders.RTOL
        solved = {rival: run[key] for rival, run in first.items() if _is_solved(run, key, 10 * limits[key])}
        close |= {rival for rival, seconds in solved.items() if seconds < CLOSE * min(solved.values())}
    runs = {contenders.gpucg: []} | {rival: [figures] for rival, figures in first.items()}
    for done in range(RUNS):
        for contender in [contenders.gpucg, *(close if done < RUNS - 1 else ())]:
            runs[contender].append(contenders.run(contender, stem))
    outcomes = {}
    for key, columns in WIDTHS.items():
        ours = runs[contenders.gpucg]
        require(all(_is_solved(figures, key, limits[key]) for figures in ours), f"{stem}: {ours}")
        seconds = {who.__name__: _outcome(each, key, 10 * limits[key]) for who, each in runs.items()}
        outcomes[columns] = seconds, ours[0][f"{key} chose"]
    return outcomes


def _outcome(runs, key, largest_residual):
    """The median seconds, or why they do not count."""
    seconds = [figures[key] for figures in runs if _is_solved(figures, key, largest_residual)]
    return statistics.median(seconds) if seconds else runs[0].get("failure", "did not converge")


def _record_of(section):
    return FOLDER / f"{section}.json"


def _likeliest_first(others, section, name):
    """The last race's order spares the time of the slow rivals. None of its figures is reported again."""
    record = json.loads(_record_of(section).read_text()) if _record_of(section).exists() else {}
    earlier = record.get("seconds", {}).get("16", {}).get(name, {})
    finished = {who: seconds for who, seconds in earlier.items() if not isinstance(seconds, str)}
    return sorted(others, key=lambda rival: finished.get(rival.__name__, math.inf))


def race_rivals(section, stems, others, targets, worst):
    seconds = {columns: {} for columns in WIDTHS.values()}
    sizes = {}
    for name, stem in stems:
        outcomes = race_on(stem, _likeliest_first(others, section, name))
        if any(sum(not isinstance(each, str) for each in runs.values()) < 2 for runs, _ in outcomes.values()):
            print(f"{name}: no rival finished, so it does not count.")
            continue
        sizes[name] = len(load(stem)[1])
        for columns, (runs, chose) in outcomes.items():
            seconds[columns][name] = runs
            ratio, rival = lead(runs)
            report(f"{name}, k = {columns}, against {rival}", ratio, None, f"{runs['gpucg']:.3g} s; {chose}")
    for (columns, systems), target in zip(seconds.items(), targets, strict=True):
        ratios = [lead(runs)[0] for runs in systems.values()]
        if ratios:
            report(f"{section}, k = {columns}: geometric mean", geometric_mean(ratios), target)
            report(f"{section}, k = {columns}: the worst", min(ratios), worst)
    FOLDER.mkdir(parents=True, exist_ok=True)
    _record_of(section).write_text(json.dumps({"seconds": seconds, "sizes": sizes}))


def _race_large(section, makers, targets, worst):
    direct, iterative = rivals()
    stems = ((name, stored(name, make)) for name, make in makers.items())
    race_rivals(section, stems, iterative[:1] + direct + iterative[1:], targets, worst)


def workloads():
    _race_large("workloads", WORKLOADS, (2.2, 3.6), 1)


def hard():
    _race_large("hard", HARD, (2, 2.5), 0.9)


def varied():
    _race_large("varied", CHOICES, (1.9, 2.6), 1)


def public():
    """The public matrices of 900 rows or more that are not diagonal, under random loads."""
    chosen = {name: A for name, A in shared_matrices().items() if 900 <= A.shape[0] < A.nnz}
    stems = (
        (name, stored(name, lambda A=A: (A, noise((A.shape[0], 16), A.dtype)))) for name, A in chosen.items()
    )
    race_rivals("public", stems, [*rivals()[0], contenders.splu, contenders.splu_symmetric], (1.3, 1.3), 0.5)


def charts():
    """From the last run of each race."""
    records = {name: json.loads(_record_of(name).read_text()) for name in SETS if _record_of(name).exists()}
    large = [name for name in SETS if name != "public"]
    if len(records) < len(SETS) or not all(_has_every_rival(records[name]) for name in large):
        print(f"The charts are kept, as they need the races {', '.join(SETS)} with all the rivals.")
        return
    for name in large:
        draw_race(records[name]["seconds"], records[name]["sizes"], f"docs/{name}.svg")
    draw_summary({name: record["seconds"] for name, record in records.items()}, "docs/speed.svg")
    print("The charts in docs/ are redrawn.")


def _has_every_rival(record):
    systems = record["seconds"]["1"].values()
    return bool(systems) and all(runs.keys() == CONTENDERS.keys() for runs in systems)


SECTIONS = [workloads, hard, varied, public, charts]

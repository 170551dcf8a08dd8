"""Where a step's time goes, early and late in the headline case.

python benchmarks/steps.py [splitting] [flux]
"""

import timing  # isort: skip

import cProfile
import pstats
import time
from collections import Counter
from pathlib import Path

import fastnet

# Compiled kernels count towards the method that calls them.
PARTS = {
    "operator": "operator",
    "cg": "CG vectors",
    "guess": "guess",
    "filters": "diffusion",
    "splitting": "pointwise",
    "implicit": "pointwise",
    "scheme": "energy",
}


def profile(scheme: str) -> None:
    for first, last in ((1, 3), (50, 55)):
        profiler = cProfile.Profile(time.process_time)

        def watch(state: fastnet.Snapshot, first: int = first, profiler=profiler) -> None:
            if state.t >= first:
                profiler.enable()

        result = fastnet.solve(
            fastnet.Problem(), t_end=last, scheme=scheme, threads=1, callback=watch
        )
        profiler.disable()
        shares: Counter[str] = Counter()
        for (file, _, _), (_, _, own, _, _) in pstats.Stats(profiler).stats.items():
            ours = Path(file).parent.name == "_numerics"
            shares[PARTS.get(Path(file).stem, "other") if ours else "other"] += own
        steps = result.history.query("t > @first")
        detail = ", ".join(
            f"{name} {part / shares.total():.0%}" for name, part in shares.most_common()
        )
        detail += f"; {steps['cg_iterations'].mean():.1f} iterations"
        measure = f"Milliseconds a step, {scheme}, t = {first} to {last}"
        timing.report(measure, 1e3 * shares.total() / len(steps), "", detail)


def splitting() -> None:
    profile("splitting")


def flux() -> None:
    profile("flux")


if __name__ == "__main__":
    timing.main([splitting, flux])

"""A parameter study to copy: how γ and D shape the network.

    python parameter_study.py [FOLDER]
    mpiexec -n 4 python parameter_study.py [FOLDER]

Run it again to resume. Add values, and only the new cases run.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import fastnet

STUDY = {
    "problem": {"shape": [100, 100], "c": 150},
    "solver": {"scheme": "flux", "t_end": 10, "step_tol": 1e-4},
    "sweep": {"gamma": [0.7, 0.75, 0.8], "D": [0.005, 0.0075, 0.01]},
}


def main(out: Path) -> None:
    summary = fastnet.sweep.run(STUDY, out)
    if not fastnet.sweep.is_main_rank():
        return
    print(summary[["gamma", "D", "status", "energy", "total_length", "tips"]])

    done = summary[summary["status"] == "done"]
    lengths = done.pivot(index="D", columns="gamma", values="total_length")
    lengths.plot(marker="o", ylabel="total length")
    plt.savefig(out / "lengths.png", dpi=150)

    fastnet.sweep.panels(out, rows="gamma", columns="D")
    plt.savefig(out / "networks.png", dpi=150)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "runs/parameter_study"))

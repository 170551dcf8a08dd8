"""The progress bar of one run."""

from collections.abc import Iterator
from contextlib import contextmanager

from fastnet._model.history import Step
from fastnet._run import progress
from fastnet._run.forecast import Forecast
from fastnet._run.loop import Observer
from fastnet._run.run import Run


@contextmanager
def bar(run: Run) -> Iterator[Observer]:
    t_end, shown = run.settings.t_end, progress.Bar(run.settings.t_end)
    forecast = Forecast(run.settings)

    def text(step: Step) -> str:
        return f"t = {step.t:.4g} of {t_end:g}, energy {step.energy:.6g}"

    def observe(step: Step) -> None:
        forecast.add(step, run.seconds())
        if shown.due():
            shown.show(step.t, text(step), forecast.seconds_left())

    try:
        yield observe
    finally:
        last = run.history[-1] if len(run.history) else None
        shown.close(last.t if last else 0, text(last) if last else "")

"""One progress display: a bar on a terminal or in a notebook, and rare lines in a log."""

import sys
import time
from collections.abc import Callable

_SECONDS_BETWEEN_LOG_LINES = 20.0


def interactive() -> bool:
    return (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def announcer(shown: bool) -> Callable[[str], None]:
    return say if shown else lambda _: None


class Bar:
    def __init__(self, total: float, done: float) -> None:
        from tqdm import tqdm

        self._live = interactive()
        self._format = "{percentage:3.0f}%|{bar:20}| {desc} [{elapsed}<{remaining}]"
        self._total, self._first = total or 1, done
        self._bar = tqdm(
            total=self._total, initial=done, bar_format=self._format, disable=not self._live
        )
        self._began = self._shown = time.monotonic()

    def due(self) -> bool:
        return time.monotonic() - self._shown > (0.2 if self._live else _SECONDS_BETWEEN_LOG_LINES)

    def show(self, done: float, text: str) -> None:
        self._shown, done = time.monotonic(), min(done, self._total)
        if self._live:
            self._bar.n = done
            self._bar.set_description_str(text)
            return
        elapsed = self._shown - self._began
        say(
            self._bar.format_meter(
                done,
                self._total,
                elapsed,
                prefix=text,
                bar_format=self._format,
                initial=self._first,
            )
        )

    def close(self, done: float, text: str) -> None:
        self.show(done, text)
        self._bar.close()

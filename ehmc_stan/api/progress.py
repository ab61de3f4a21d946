"""Progress bars in a terminal or a notebook, and a line now and then in a pipe."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

from ehmc_stan.core.messages import printable
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.model.runtime_threads import POLL_SECONDS

# In a pipe, a run says where it is after this long, and then after each further tenth of its age.
LINE_SECONDS, LINE_SHARE = 15.0, 0.1

# Two calls at once would draw over each other, so the terminal goes to the first.
_terminal = threading.Lock()


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


class Notes(Reporter):
    """Explains one-time waits on standard error, and says where a long run is. It draws no bars."""

    def __init__(self) -> None:
        self._start = self._stage_start = time.monotonic()
        self._due = self._start + LINE_SECONDS
        self._name, self._total, self._done, self._evaluations = "", 0, 0, 0

    def stage(self, name: str, total: int | None = None) -> None:
        self._name, self._total, self._done = name, total or 0, 0
        self._stage_start = time.monotonic()

    def update(self, done: int, detail: str = "") -> None:
        self._done = min(done, self._total or done)
        self._refresh()

    def count(self, evaluations: int) -> None:
        self._evaluations = evaluations
        self._refresh()

    def _status(self) -> str:
        """Give the evaluations so far, and the stage's time left unless that is next to none."""
        parts = [f"{self._evaluations:,} evaluations"] if self._evaluations else []
        elapsed = time.monotonic() - self._stage_start
        if self._done > 0 and (left := round(elapsed * (self._total / self._done - 1))) > 0:
            parts.append(f"{_clock(left)} left")
        return ", ".join(parts)

    def _refresh(self) -> None:
        if (now := time.monotonic()) >= self._due:
            self._due = now + max(LINE_SECONDS, LINE_SHARE * (now - self._start))
            share = f"{self._done / self._total:.0%}" if self._total else ""
            status = ", ".join(filter(None, (share, self._status())))
            self.note(f"[{_clock(now - self._start)}] {self._name}: {status}")

    def note(self, message: str) -> None:
        with suppress(OSError, ValueError, AttributeError):  # closed, or absent
            sys.stderr.write(printable(message) + "\n")
            sys.stderr.flush()


class Bars(Notes):
    """A bar for each stage. The rounds of a stage, named after a comma, share one."""

    def __init__(self, **console: Any) -> None:
        from rich import progress
        from rich.console import Console

        super().__init__()
        self._bars = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.fields[detail]}", markup=False),
            console=Console(markup=False, emoji=False, highlight=False, **console),
            auto_refresh=False,
            redirect_stdout=False,
        )
        self._rows: dict[str, Any] = {}
        self._row: Any = None
        self._detail = ""
        self._drawn = -POLL_SECONDS

    def stage(self, name: str, total: int | None = None) -> None:
        self._complete()
        super().stage(name, total)
        self._detail, kind = "", name.partition(",")[0]
        if kind in self._rows:
            self._bars.remove_task(self._rows[kind])
        # Rich draws at once when a task is added to running bars, so they are stopped meanwhile.
        self._bars.disable = True
        self._row = self._rows[kind] = self._bars.add_task(printable(name), total=total, detail="")
        self._bars.disable = False
        self._draw()

    def update(self, done: int, detail: str = "") -> None:
        self._detail = printable(detail)
        super().update(done)

    def _refresh(self) -> None:
        if self._row is not None:
            detail = ", ".join(filter(None, (self._detail, self._status())))
            self._bars.update(self._row, completed=self._done, detail=detail)
            if time.monotonic() - self._drawn >= POLL_SECONDS:
                self._draw()

    def close(self, finished: bool) -> None:
        """Draw the bars a last time. After a fault the last one stays where it was."""
        if self._row is not None:
            if finished:
                self._complete()
            self._draw()

    def _complete(self) -> None:
        if self._row is not None:
            self._bars.update(self._row, total=1, completed=1)

    def _draw(self) -> None:
        self._show()
        self._drawn = time.monotonic()

    def _show(self) -> None:
        raise NotImplementedError


class TerminalBars(Bars):
    """Draws on standard error, and keeps other messages above the bars."""

    def __init__(self) -> None:
        super().__init__(file=sys.stderr, force_jupyter=False)

    def close(self, finished: bool) -> None:
        super().close(finished)
        if self._row is not None:
            self._bars.stop()

    def _show(self) -> None:
        self._bars.live.start()
        self._bars.refresh()


class NotebookBars(Bars):
    """Updates one output of the cell, which needs no widget extension."""

    def __init__(self) -> None:
        from rich.console import JUPYTER_DEFAULT_COLUMNS

        super().__init__(force_jupyter=False, width=JUPYTER_DEFAULT_COLUMNS)
        self._output: Any = None

    def _show(self) -> None:
        from IPython.display import display

        bundle = self._bars.make_tasks_table(self._bars.tasks)._repr_mimebundle_((), ())
        if self._output is None:
            self._output = display(bundle, raw=True, display_id=True)
        else:
            self._output.update(bundle, raw=True)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _in_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False


@contextmanager
def _shown(bars: Bars) -> Iterator[Reporter]:
    finished = False
    try:
        yield bars
        finished = True
    finally:
        bars.close(finished)


@contextmanager
def open_reporter(show_progress: bool) -> Iterator[Reporter]:
    """Give the reporter that suits where the call runs."""
    if not show_progress:
        yield Reporter()
    elif _in_notebook():
        with _shown(NotebookBars()) as bars:
            yield bars
    elif _in_terminal() and _terminal.acquire(blocking=False):
        try:
            with _shown(TerminalBars()) as bars:
                yield bars
        finally:
            _terminal.release()
    else:
        yield Notes()

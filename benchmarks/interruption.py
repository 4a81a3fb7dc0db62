"""How long Ctrl-C takes to stop a fit: python benchmarks/interruption.py FOLDER SECONDS...

A first fit runs to its end under a ticking signal, which finds the longest time for which any signal must wait.
Then a fit is interrupted after each number of seconds.
"""

import signal
import sys
import threading
import time
import traceback
from pathlib import Path

from measure import load

TICK = 0.05  # seconds
WAITS_SHOWN = 5


def longest_waits(folder):
    """The seconds of each, with the line of the package that ended it."""
    waits = []
    last = time.perf_counter()

    def tick(number, frame):
        nonlocal last
        now = time.perf_counter()
        if now - last > 4 * TICK:
            ours = [step for step in traceback.extract_stack(frame) if "mivque" in Path(step.filename).parts]
            waits.append((now - last, f"{Path(ours[-1].filename).name}:{ours[-1].lineno}" if ours else ""))
        last = now

    signal.signal(signal.SIGALRM, tick)
    signal.setitimer(signal.ITIMER_REAL, TICK, TICK)
    load(folder).fit()
    signal.setitimer(signal.ITIMER_REAL, 0)
    return sorted(waits, reverse=True)[:WAITS_SHOWN]


def delay(folder, after):
    """From a signal, sent this long after the start, until the caller has control again. None if it finished first."""
    timer = threading.Timer(after, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT))
    due = time.perf_counter() + after
    timer.start()
    try:
        load(folder).fit()
        timer.cancel()
    except KeyboardInterrupt:
        return time.perf_counter() - due
    return None


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for seconds, place in longest_waits(Path(sys.argv[1])):
        print(f"A signal waited {seconds:.2f} s, until {place}")
    for after in sys.argv[2:]:
        seconds = delay(Path(sys.argv[1]), float(after))
        print(f"Ctrl-C after {after} s:", "the fit had ended" if seconds is None else f"stopped in {seconds:.2f} s")

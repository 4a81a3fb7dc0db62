"""How long Ctrl-C takes to stop a fit: python benchmarks/interruption.py FOLDER SECONDS..."""

import signal
import sys
import threading
import time
from pathlib import Path

from measure import load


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
    for after in sys.argv[2:]:
        seconds = delay(Path(sys.argv[1]), float(after))
        print(f"Ctrl-C after {after} s:", "the fit had ended" if seconds is None else f"stopped in {seconds:.2f} s")

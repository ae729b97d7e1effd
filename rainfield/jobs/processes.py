"""What ties a worker process to the run that started it, whether it runs chains or tasks."""

import os
import signal
import threading
import time

import psutil

_LOOK_SECONDS = 0.5
"""Between a worker's looks at its parent: how long an orphan may go on."""


def serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""

    def watch() -> None:
        while is_running(parent):
            time.sleep(_LOOK_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def is_running(pid: int) -> bool:
    """A killed process keeps its number, as a zombie, until its own parent has waited for it."""
    try:
        return pid == os.getpid() or psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False

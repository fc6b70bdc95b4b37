"""Child processes that do not outlive their parent."""

import os
import signal
import threading
from multiprocessing import parent_process


def stop_with_parent() -> None:
    """In a multiprocessing child, raise SIGTERM once the parent has gone, however it went."""
    if parent := parent_process():

        def watch() -> None:
            parent.join()
            os.kill(os.getpid(), signal.SIGTERM)

        threading.Thread(target=watch, daemon=True).start()

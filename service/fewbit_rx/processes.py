"""Child processes that can start, and do not outlive their parent."""

import os
import signal
import threading
import time
from multiprocessing import parent_process

from fewbit_rx.errors import SetupError

ORPHAN_SECONDS = 5  # enough for a request at the default work limit


def check_working_folder() -> None:
    """A spawned child starts by entering it, and dies with no word of why if it cannot."""
    try:
        os.chdir(os.getcwd())
    except OSError as error:
        raise SetupError(
            f"worker processes cannot enter the working folder ({error.strerror}); run this from "
            "one that this user may enter"
        ) from error


def stop_with_parent() -> None:
    """In a multiprocessing child, stop once the parent has gone, however it went.

    SIGTERM lets running work finish. Nobody is left to follow it up, so the child does that itself.
    """
    if parent := parent_process():

        def watch() -> None:
            parent.join()
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(ORPHAN_SECONDS)
            os._exit(1)

        threading.Thread(target=watch, daemon=True).start()

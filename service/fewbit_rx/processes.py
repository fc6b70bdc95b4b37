"""Child processes that can start, and do not outlive their parent."""

import os
import signal
import threading
from multiprocessing import parent_process

from fewbit_rx.errors import SetupError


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
    """In a multiprocessing child, raise SIGTERM once the parent has gone, however it went."""
    if parent := parent_process():

        def watch() -> None:
            parent.join()
            os.kill(os.getpid(), signal.SIGTERM)

        threading.Thread(target=watch, daemon=True).start()

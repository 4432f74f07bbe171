"""The four outputs as JSON Lines files in a folder."""

import fcntl
import itertools
import logging
import os
from contextlib import ExitStack, suppress
from pathlib import Path

from stream_icp.errors import InputError, StreamICPError
from stream_icp.store.disk import make_folder, open_private
from stream_icp.streaming.connector import Commit, Output

logger = logging.getLogger(__name__)


class OutputFolder:
    """The output of one partition, for a run on a file and for a backtest. One process at a time writes to it."""

    partitioned = False

    def __init__(self, output: Path) -> None:
        self._output = output
        with ExitStack() as stack:
            try:
                stack.callback(os.close, folder := os.open(make_folder(output), os.O_RDONLY))
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
                paths = {each: output / f"{each}.jsonl" for each in Output}
                _set_aside([path for path in paths.values() if path.is_file() and path.stat().st_size], output)
                self._files = {
                    each: stack.enter_context(open(path, "wb", opener=open_private)) for each, path in paths.items()
                }
            except BlockingIOError:
                raise InputError(f"Another run is writing to {output}; choose another --output.") from None
            except FileExistsError:
                raise InputError(f"--output must be a folder, and {output} is a file.") from None
            except OSError as error:
                raise InputError(f"Cannot write to {output}: {error.strerror}.") from None
            self._resources = stack.pop_all()

    def record_limit(self, output: Output) -> None:
        return None

    def commit(self, commit: Commit) -> None:
        try:
            for output, _, records in commit.records:
                self._files[output].write(b"\n".join([*records, b""]))
            for file in self._files.values():
                file.flush()
        except OSError as error:
            raise StreamICPError(f"Cannot write to {self._output}: {error.strerror}.") from error

    def close(self) -> None:
        with suppress(OSError):  # only what a failed commit left, and that commit has said so
            self._resources.close()


def _set_aside(paths: list[Path], output: Path) -> None:
    """Keep an earlier run's outputs, rather than overwrite them or mix them with this run's."""
    if not paths:
        return
    folder = next(each for number in itertools.count(1) if not (each := output / f"previous-{number}").exists())
    make_folder(folder)
    for path in paths:
        path.rename(folder / path.name)
    logger.warning("Moved an earlier run's outputs to %s", folder)

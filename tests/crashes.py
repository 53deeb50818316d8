"""Stop this process's writes to a run folder at a chosen one, as a kill or a full disk would."""

import errno
import re
from contextlib import contextmanager
from unittest import mock

from backtest.store.location import Location


class Killed(BaseException):
    pass


FULL_DISK = OSError(errno.ENOSPC, "No space left on device")


@contextmanager
def failing_from(pattern, occurrence=1, error=Killed):
    """The nth write to a matching file fails, and so does every later write to any file."""
    write, matches = Location.write, []

    def failing(location, content):
        if re.search(pattern, str(location)):
            matches.append(location)
        if len(matches) >= occurrence:
            raise error
        write(location, content)

    with mock.patch.object(Location, "write", failing):
        yield

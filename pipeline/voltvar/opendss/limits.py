"""The limits on what reading one script may take, and the refusal of a statement."""

import time

MAX_BYTES = 500 * 10**6  # of all files, each as often as it is read
MAX_FILES = 20_000
MAX_LINE = 5_000_000  # characters of a line, or of a value with its variables filled in
MAX_VALUES = 10_000_000  # rows of a data file
MAX_SECONDS = 60  # of processor time


class Refusal(Exception):
    """What is wrong with a statement, and the remedy. The reader adds the file and the line."""


class Allowance:
    """How much of something a script may use. `what` completes the sentence "A script is limited to 100 ..."."""

    def __init__(self, most: int, what: str) -> None:
        self._most, self._what, self._used = most, what, 0

    def spend(self, amount: int = 1) -> None:
        self._used += amount
        if self._used > self._most:
            raise Refusal(f"a script is limited to {self._most:,} {self._what}. Shorten it, or cut out a feeder")


class Deadline:
    """The last resort, for work that no allowance counts."""

    def __init__(self) -> None:
        self._end = time.thread_time() + MAX_SECONDS

    def check(self) -> None:
        if time.thread_time() > self._end:
            raise Refusal(f"reading the script has taken {MAX_SECONDS} seconds, which is the limit. Cut out a feeder")

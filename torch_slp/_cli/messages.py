"""What the command tells its user, one line at a time on standard error."""

import sys


class InputError(Exception):
    """A fault in the user's files or flags."""

    def __init__(self, path: object, line: int | None, cause: str) -> None:
        super().__init__(f"{path}:{line}: {cause}" if line else f"{path}: {cause}")


def say(kind: str, message: object) -> None:
    print(f"torch-slp: {kind}:", " ".join(str(message).splitlines()), file=sys.stderr)


def quote(text: str) -> str:
    """A value from a file, short enough for a message."""
    return repr(text if len(text) <= 40 else text[:40] + "…")

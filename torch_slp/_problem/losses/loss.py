"""What a problem needs to know of its loss."""

from typing import ClassVar


class Loss:
    name: ClassVar[str]

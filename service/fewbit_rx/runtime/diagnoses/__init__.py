"""Why a result is probably wrong. Each test weighs one hypothesis against the stated one.

A warning is one line of ASCII: its kind, a colon, and what the evidence shows.
"""

import re
from collections.abc import Iterable

WARNING_HEADER = "Fewbit-Warning"
PLACE = re.compile(
    r"(?<=\bblock )\d+|(?<=\bslot )\d+"
)  # in a batch; no message uses these otherwise
IQ_SWAP = (
    "iq-swap: I and Q are swapped, or Q is negated: the conjugate of the samples fits {}, and the "
    "samples do not"
)


def kind_of(warning: str) -> str:
    return warning.partition(":")[0]


def one_of_each_kind(warnings: Iterable[str]) -> list[str]:
    """The first of each: the parts of a long call repeat a warning, with their own figures."""
    first: dict[str, str] = {}
    for warning in warnings:
        first.setdefault(kind_of(warning), warning)
    return list(first.values())


def renumbered(text: str, numbers: Iterable[int], places: re.Pattern[str] = PLACE) -> str:
    """A message about a part of a batch, whose blocks or slots have these numbers in the whole."""
    wholes = {str(place): str(number) for place, number in enumerate(numbers)}
    return places.sub(lambda place: wholes.get(place[0], place[0]), text)

"""Why a result is probably wrong. Each test weighs one hypothesis against the stated one.

A warning is one line of ASCII: its kind, a colon, and what the evidence shows.
"""

from collections.abc import Iterable

WARNING_HEADER = "Fewbit-Warning"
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

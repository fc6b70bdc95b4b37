"""Names and values as people, spreadsheets and logs spell them, in a cell file or a schedule."""

import dataclasses
import difflib
import re
from collections.abc import Collection, Iterable

from fewbit_rx.errors import InvalidInputError, quoted
from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.grant import Grant
from fewbit_rx.runtime.inputs.checks import refuse

TYPES = {each.name: each.type for kind in (Carrier, Grant) for each in dataclasses.fields(kind)}
TYPES |= {"snr_db": float, "new_data": bool} | dict.fromkeys(
    ("modulation", "encoding", "outputs"), str
)
LONGEST_NAME = 40  # longer than any field's; it bounds the time to compare names
ALIKE = 0.75  # the share of their letters: one in four may be wrong, but `name` is no `frame`
TRUTHS = {"yes": True, "no": False}  # beside those that every route takes
WHOLE = re.compile(r"[+-]?\d{1,18}(?=([.,]00?)?$)")  # in "1.000" the point may group thousands
HEXADECIMAL = re.compile(r"0x[0-9a-f]{1,15}", re.IGNORECASE)
GROUPED = re.compile(r"[1-9]\d{0,2},\d{3}")


def plain_name(name: str) -> str:
    """`Slot Number` and `slot-number` are slot_number."""
    return re.sub(r"[\s-]+", "_", unquoted(name).lower())


def is_misspelling(name: str, field: str) -> bool:
    """Whether it has the field's letters in another order, or nearly all of them."""
    plain = plain_name(name)[:LONGEST_NAME]
    return sorted(plain) == sorted(field) or bool(
        difflib.get_close_matches(plain, [field], 1, ALIKE)
    )


def known_names(names: Iterable[str], known: Collection[str]) -> list[str]:
    found: list[str] = []
    for name in names:
        if (plain := plain_name(name)) not in known:
            close = difflib.get_close_matches(plain[:LONGEST_NAME], known, 1)
            advice = f"did you mean {close[0]}?" if close else "see the manual, nr-recordings.md"
            raise InvalidInputError(f"{quoted(name)} is not a field; {advice}", name)
        if plain in found:
            raise refuse(plain, "is there twice")
        found.append(plain)
    return found


def unquoted(text: str) -> str:
    """Without spaces, and without the marks by which a spreadsheet keeps a number as text."""
    return text.strip().removeprefix("=").strip("\"'").strip()


def typed(name: str, value: object) -> object:
    """The value that a text stands for in this field, or None if it is empty."""
    if isinstance(value, list):
        return [typed(name, each) if isinstance(each, str) else each for each in value]
    if not isinstance(value, str):
        return value
    if not (text := unquoted(value)):
        return None
    kind = TYPES.get(name, int)
    if kind is str or kind is bool:
        return TRUTHS.get(text.lower(), text) if kind is bool else text
    if kind in (float, float | None):
        return _real(name, text)
    if name in ("dmrs_ports", "dmrs_symbols", "uplink_slots", "dmrs_scrambling_id"):
        numbers = [_whole(name, part) for part in re.split(r"[\s,;]+", text.strip("[] "))]
        return numbers[0] if len(numbers) == 1 else numbers
    return _whole(name, text)


def _whole(name: str, text: str) -> int:
    if HEXADECIMAL.fullmatch(text):
        return int(text, 16)
    if match := WHOLE.match(text):
        return int(match[0])
    raise refuse(name, f"is {quoted(text)}; expected a whole number, such as 17921 or 0x4601")


def _real(name: str, text: str) -> float:
    try:
        if not GROUPED.fullmatch(text):
            return float(text.replace(",", "."))
    except ValueError:
        pass
    raise refuse(name, f"is {quoted(text)}; expected a number, such as 6.25")

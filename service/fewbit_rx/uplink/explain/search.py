"""The search itself: a failed grant's neighbours are decoded, until a CRC holds."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from fewbit_rx import work
from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.coding.codeword import IDENTITY_BITS, RNTI_SHIFT, Codeword
from fewbit_rx.nr.grant import RNTIS, Grant
from fewbit_rx.nr.resources import Resources
from fewbit_rx.nr.sequences import GROUPS
from fewbit_rx.ofdm import engine
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.diagnoses import IQ_SWAP
from fewbit_rx.uplink.attempt import Attempter, Slot
from fewbit_rx.uplink.explain import neighbours, seed
from fewbit_rx.uplink.explain.dmrs_match import DmrsMatch
from fewbit_rx.uplink.explain.neighbours import CLEAR_LEAD, MATCHED, Neighbour
from fewbit_rx.uplink.grant_decoder import GrantDecoder
from fewbit_rx.uplink.slots import schedule_grid, schedule_plan

ROUNDS = 2  # of each trial, without a decoder; behind one bit, a strong user needs about so many
MOST_BETTER = 4  # of the neighbours with a better DMRS, the rest of which only lie near the best
SEQUENCE_FIELDS = ("cell_id", "dmrs_scrambling_id", "n_scid", "slot_number", "first_crb")


def other_dmrs(carrier: Carrier, sender: Resources, samples: Array) -> str:
    """What the samples [N, S, 2] show in place of a DMRS that was not found, if anything."""
    match = DmrsMatch(carrier, samples)
    if match.score(carrier, sender) > MATCHED:
        return ""
    return _dmrs_words(neighbours.by_resources(Neighbour(carrier, sender), match))


def _dmrs_words(scored: list[tuple[float, Neighbour[neighbours.Sender]]]) -> str:
    if not scored or scored[0][0] < MATCHED:
        return ""
    best = scored[0][1]
    is_grouped = best.sender.transform_precoding and best.field in SEQUENCE_FIELDS[:2]
    alike = f", or of one that differs by a multiple of {GROUPS}" * is_grouped
    return f"this slot has that of {best.words}{alike}"


class Suspect(NamedTuple):
    """A user that has failed, although there is a signal in its place."""

    user: int
    is_heard: bool  # whether its DMRS was found
    is_strong: bool  # whether that DMRS promises more than the data keep


class FieldSearch:
    """For one grant of a slot. It stops where its `allowance` of work ends."""

    def __init__(
        self, attempter: Attempter, slot: Slot, suspect: Suspect, allowance: work.Allowance
    ) -> None:
        self._attempter, self._slot, self._allowance = attempter, slot, allowance
        self._suspect, user = suspect, suspect.user
        self._row, codeword = slot.scheduled[user]
        self._stated = Neighbour(slot.carrier, codeword.grant)
        self._others = [each.codeword for n, each in enumerate(slot.scheduled) if n != user]
        self._llrs: dict[tuple[object, ...], Array] = {}

    @cached_property
    def _match(self) -> DmrsMatch:
        return DmrsMatch(self._slot.carrier, self._slot.received)

    def run(self, is_alone: bool) -> list[str]:
        """The warning. A DMRS without a CRC counts only if it `is_alone`: no other user's."""
        stated, is_heard = self._stated, self._suspect.is_heard
        with suppress(work.SpentError):
            self._allowance.spend(work.DMRS_SEARCH)
            own = self._match.score(stated.carrier, stated.sender)
            if own < MATCHED and is_alone and self._is_mirrored():
                return [IQ_SWAP.format("the DMRS")]
            scored = neighbours.by_resources(stated, self._match)
            is_lost = not is_heard and max([own, *(score for score, _ in scored)]) < MATCHED
            if is_lost and self._allowance.has(work.IDENTITY_SEARCH):
                scored = neighbours.by_any_identity(stated, self._match) + scored
            if found := self._first_that_decodes(self._candidates(scored, own)):
                return [f"grant: grants[{self._row}] fails, but decodes with {found.words}"]
            if own < MATCHED and is_alone and not is_heard and (words := _dmrs_words(scored)):
                return [f"pilot: the DMRS of grants[{self._row}] was not found; {words}"]
        return []

    def _is_mirrored(self) -> bool:
        carrier, sender = self._stated.carrier, self._stated.sender
        return DmrsMatch(carrier, self._slot.received, True).score(carrier, sender) > MATCHED

    def _candidates(
        self, scored: list[tuple[float, Neighbour[Grant]]], own: float
    ) -> Iterator[Neighbour[Grant]]:
        stated, (_, is_heard, is_strong) = self._stated, self._suspect
        # The stated grant may decode on this other path, and then so would its equivalents.
        if stated.sender.uci_only or (is_strong and self._decoded(stated)):
            return
        better = [each for score, each in scored if score > CLEAR_LEAD * own]
        # Identities with one sequence score alike, and only the data tell them apart.
        tried = [e for n, e in enumerate(better) if n < MOST_BETTER or e.field in SEQUENCE_FIELDS]
        yield from tried
        rest = [each for _, each in scored if each not in tried]
        if is_strong:
            yield from chain(self._by_seed(), neighbours.by_coding(stated), rest)
            yield from neighbours.by_control(stated)
        elif not is_heard:
            yield from (each for each in rest if each.field == "dmrs_ports")

    def _first_that_decodes(self, tried: Iterator[Neighbour[Grant]]) -> Neighbour[Grant] | None:
        """Several lengths of control information may take the same elements, and one decodes."""
        first = None
        with suppress(work.SpentError):
            for each in tried:
                if first and each.field != first.field:
                    continue
                decoder = self._decoded(each)
                if decoder and decoder.is_done:
                    return each
                if first and not decoder:
                    break
                first = first or (each if decoder else None)
        return first

    def _by_seed(self) -> Iterator[Neighbour[Grant]]:
        stated, steps = self._stated, self._attempter.coding
        codeword, grant = Codeword(stated.sender), stated.sender
        decoder = GrantDecoder(steps, codeword, codeword.scrambling(steps))
        decoder.descramble(self._llr(stated, codeword).copy())
        checks = seed.seed_checks(steps, codeword, decoder.llr)
        rnti = seed.likeliest_change(*checks, RNTI_SHIFT, RNTIS[-1].bit_length())
        yield from stated.with_each("rnti", [grant.rnti ^ rnti])
        identity = grant.data_scrambling_id ^ seed.likeliest_change(*checks, 0, IDENTITY_BITS)
        yield from stated.with_each("data_scrambling_id", [identity])

    def _decoded(self, tried: Neighbour[Grant]) -> GrantDecoder | None:
        """Its decoder, if its block's CRC holds. Most fail on one code block."""
        steps = self._attempter.coding
        try:
            codeword = Codeword(tried.sender)
            self._allowance.spend(work.trial_cost(codeword))
            decoder = GrantDecoder(steps, codeword, codeword.scrambling(steps))
        except InvalidInputError:
            return None
        llr = self._llr(tried, codeword)
        if not decoder.last_code_block_holds(llr.copy()):
            return None
        decoder.decode(llr.copy())
        return decoder if decoder.block.crc_ok else None

    def _llr(self, tried: Neighbour[Grant], codeword: Codeword) -> Array:
        """[R, L, Q] of its mapped bits, which all its neighbours in coding share."""
        resources = (getattr(tried.sender, each.name) for each in fields(Resources))
        key = (replace(tried.carrier, cell_id=0), codeword.constellation.name, *resources)
        if key not in self._llrs:
            self._llrs[key] = self._receive(tried, codeword)
        return self._llrs[key]

    def _receive(self, tried: Neighbour[Grant], codeword: Codeword) -> Array:
        (carrier, grant), samples, own = (
            (tried.carrier, tried.sender),
            self._slot.received,
            self._attempter,
        )
        # The ADC mixes all users, but those on its own PRBs count the most.
        beside = [each for each in self._others if each.grant.shares_prbs(grant)]
        if tried.field == "cell_id":
            stated = (Neighbour(self._slot.carrier, each.grant) for each in beside)
            beside = [
                Codeword(n.sender) for s in stated for n in s.with_each("cell_id", [tried.value])
            ]
        codewords = (codeword, *beside)
        cost = work.frame_cost(*schedule_grid(carrier, [c.grant for c in codewords]), len(samples))
        self._allowance.spend(cost.work(ROUNDS))
        plan = schedule_plan(carrier, codewords)
        state = engine.acquire(own.steps, plan, samples, own.adc_bits, own.tuning)
        symbols = engine.receive(own.steps, plan, state, ROUNDS)
        llr = np.empty((*codeword.shape[:2], codeword.constellation.bits_per_symbol), np.float32)
        own.steps.demap(plan, state, symbols, plan.layers_of(0), llr)
        return llr

"""All that one grant sends: its transport block and control information, multiplexed and scrambled.

Its R elements carry L layers of symbols, each with Q bits. π/2-BPSK is taken as QPSK whose two bits
are the same but for their scrambling, so that nothing beyond this module need know it.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr import dmrs, mcs
from fewbit_rx.nr.coding.steps import CodingSteps
from fewbit_rx.nr.coding.uci import small_block
from fewbit_rx.nr.coding.uci.multiplexing import CONTROLS, place_controls, sent_bits
from fewbit_rx.nr.coding.uci.polar import PolarCode
from fewbit_rx.nr.coding.uci.small_block import SmallBlockCode
from fewbit_rx.nr.coding.ulsch import (
    Segmentation,
    Transmission,
    kept_segmentation,
    kept_transmission,
)
from fewbit_rx.nr.grant import X_OVERHEADS, Grant
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import OFDM_CONSTELLATIONS, Constellation
from fewbit_rx.runtime.inputs.checks import refuse

BY_ORDER = {each.bits_per_symbol: each for each in OFDM_CONSTELLATIONS.values()}
RNTI_SHIFT, IDENTITY_BITS = 15, 10  # in the scrambling's seed (TS 38.211, 6.3.1.1)
NO_PLACES = np.zeros(0, int)


class Control(NamedTuple):
    """One of CONTROLS."""

    code: SmallBlockCode | PolarCode
    places: Array


class Multiplex(NamedTuple):
    """What lies on which of a codeword's elements."""

    transmission: Transmission | None
    data_places: Array | slice
    controls: Mapping[str, Control]  # those that are sent
    punctured: Array  # the elements on which the HARQ-ACK overwrites something


class Codeword:
    """Of a grant that `rules.read_grant` has checked. It refuses what turns out not to fit.

    Its sizes cost nothing to find, so a call can be refused before anything is laid out.
    """

    def __init__(self, grant: Grant) -> None:
        self.grant, self.elements = grant, grant.data_elements
        self.segmentation = None if grant.uci_only else _segmentation(grant, self.elements)

    @cached_property
    def multiplex(self) -> Multiplex:
        grant, segmentation = self.grant, self.segmentation
        data_places: Array | slice = slice(None)
        data_elements, controls, punctured = self.elements, {}, NO_PLACES
        if any(grant.control_bits):
            places = place_controls(grant, segmentation)
            data_places, data_elements, punctured = places.data, len(places.data), places.punctured
            for name, bits, own in zip(CONTROLS, sent_bits(grant), places.controls, strict=True):
                if bits:
                    controls[name] = _control(name, bits, own, grant)
        transmission = self.transmission_on(data_elements) if segmentation else None
        return Multiplex(transmission, data_places, controls, punctured)

    def transmission_on(self, elements: int) -> Transmission:
        """Of its block, on so many elements of each layer."""
        grant = self.grant
        sent = (elements, grant.layers, grant.scheme.order, grant.rv, grant.tb_size_lbrm)
        return kept_transmission(self.segmentation, *sent)

    @property
    def constellation(self) -> Constellation:
        return BY_ORDER[max(self.grant.scheme.order, 2)]

    @property
    def tb_size(self) -> int:
        return self.segmentation.size if self.segmentation else 0

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """[R, L, bits on a symbol]."""
        return self.elements, self.grant.layers, self.grant.scheme.order

    @cached_property
    def corners(self) -> Array:
        """The elements on which placeholders leave only the corners of a denser constellation."""
        if self.grant.scheme.order <= 2 or not any(self.grant.control_bits):
            return NO_PLACES
        found = np.zeros(self.elements, bool)
        for code, places in reversed([*self.multiplex.controls.values()]):
            found[places] = code.bits <= small_block.MOST_WITH_PLACEHOLDERS
        return np.flatnonzero(found)

    def sized_as(self, parts: Segmentation) -> "Codeword | None":
        """The same grant as a transmission of such a block, if it can be one.

        Its own size is open where it follows from DMRS positions that were left out.
        """
        grant = self.grant
        if self.segmentation == parts:
            return self
        is_open = grant.dmrs_additional_position is None and grant.tb_size is None
        for more in dmrs.further_counts(grant.dmrs_length) if is_open else ():
            with suppress(InvalidInputError):
                if Codeword(replace(grant, dmrs_additional_position=more)).segmentation == parts:
                    return Codeword(replace(grant, tb_size=parts.size, base_graph=parts.base_graph))
        return None

    @property
    def seed(self) -> int:
        return (self.grant.rnti << RNTI_SHIFT) + self.grant.data_scrambling_id

    def scrambling(self, steps: CodingSteps) -> Array:
        """uint8 [R, L, Q]: where a mapped bit is the opposite of its coded bit."""
        flips = steps.gold_sequence(self.seed, math.prod(self.shape)).reshape(self.shape)
        controls = [(*each, flips[each.places]) for each in self.multiplex.controls.values()]
        for code, places, own in reversed(controls):  # the HARQ-ACK overwrites placeholders too
            code.fix_scrambling(own)
            flips[places] = own
        if self.grant.scheme.order == 1:
            flips = flips.repeat(2, axis=2)
            flips[1::2, :, 0] ^= 1  # a quarter turn of 1 + j is -1 + j
        return flips

    def encode(self, steps: CodingSteps, block: Array, controls: Mapping[str, Array]) -> Array:
        """The bits of the transport block and of each of CONTROLS to the mapped bits [R, L, Q]."""
        coded = np.zeros(self.shape, np.uint8)
        transmission, data_places, sent_controls, _ = self.multiplex
        if transmission:
            coded[data_places] = transmission.encode(steps, block).reshape(-1, *self.shape[1:])
        for name, (code, places) in reversed([*sent_controls.items()]):  # the HARQ-ACK overwrites
            given = np.asarray(controls.get(name, ()), np.uint8)
            message = np.pad(given, (0, code.bits - len(given)))
            coded[places] = code.encode(steps, message).reshape(-1, *self.shape[1:])
        return np.asarray(coded ^ self.scrambling(steps))


def _control(name: str, bits: int, places: Array, grant: Grant) -> Control:
    order = grant.scheme.order
    coded_bits = len(places) * grant.layers * order
    is_small = bits <= small_block.MOST_BITS
    code = SmallBlockCode(bits, coded_bits, order) if is_small else PolarCode(bits, coded_bits)
    if coded_bits < code.fewest_coded_bits:
        raise refuse(
            f"{name}_bits",
            f"is {bits}, which needs {code.fewest_coded_bits} coded bits, but the allocation, "
            f"beta_{name} and uci_scaling give it {coded_bits}",
        )
    return Control(code, places)


def _implied_rate(grant: Grant, elements: int, size: int) -> float:
    """The rate of a table's row that gives this size, or else the block's share of the bits."""
    order, prbs, layers = grant.scheme.order, grant.prbs, grant.layers
    for overhead in (grant.x_overhead, *X_OVERHEADS):
        counted = elements // prbs - overhead
        for rate in mcs.rates_of(order, grant.transform_precoding) if counted > 0 else ():
            if mcs.block_size(counted, prbs, layers, order, rate) == size:
                return rate
    return size / (elements * layers * order)


def _segmentation(grant: Grant, elements: int) -> Segmentation:
    size, (order, rate) = grant.tb_size, grant.scheme
    if size is None:
        assert rate is not None
        if (counted := elements // grant.prbs - grant.x_overhead) <= 0:
            raise refuse(
                "x_overhead",
                f"is {grant.x_overhead}, but a PRB has only {elements // grant.prbs} elements "
                "for data",
            )
        size = mcs.block_size(counted, grant.prbs, grant.layers, order, rate)
    if rate is None and grant.mcs is None and grant.base_graph is None:
        rate = _implied_rate(grant, elements, size)
    graph = grant.base_graph or mcs.base_graph(size, rate or 0)
    if rate is None and grant.base_graph is None and graph != mcs.base_graph(size, 1):
        raise refuse(
            "base_graph",
            f"is missing, but mcs={grant.mcs} has no code rate to choose it by; state that of "
            "the first transmission",
        )
    found = kept_segmentation(size, graph)
    if not found.is_even:
        raise refuse(
            "base_graph" if grant.tb_size is None else "tb_size",
            f"does not fit: {size} bits do not fall into equal code blocks of whole bytes with "
            f"base graph {found.base_graph}",
        )
    if grant.tb_size_lbrm is not None and grant.tb_size_lbrm < size:
        raise refuse("tb_size_lbrm", f"is {grant.tb_size_lbrm}, less than this block's {size} bits")
    return found

"""Whether a DMRS is there, without knowing the channel, the timing or the ports' covers.

Subcarriers one repeat of the cover apart meet nearly the same channel and the same cover, so
their product keeps only the sequence, and a turn that tells the delay. A score is the power of a
match with those products, over what chance gives.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from fewbit_rx.nr import dmrs
from fewbit_rx.nr.carrier import MOST_CRBS, Carrier
from fewbit_rx.nr.numerology import PRB
from fewbit_rx.nr.resources import Resources
from fewbit_rx.ofdm.pilot_search import raw_spectra
from fewbit_rx.ofdm.received import Received
from fewbit_rx.phy.arrays import Array, inner
from fewbit_rx.phy.statistics.correlation import TINY
from fewbit_rx.runtime.slicing import check_wanted, even_slices

# A search among many sequences takes so many PRBs, on all its DMRS symbols together, from the
# middle of a wider grant. There a strong user scores five times what chance gives the best of all.
SEARCHED_PRBS = 12
SEQUENCES_AT_ONCE = 4096


class DmrsMatch:
    """Of one slot's samples or grid, or of their conjugate, on the whole carrier."""

    def __init__(self, carrier: Carrier, samples: Received, conjugate: bool = False) -> None:
        seen = raw_spectra(carrier.whole_grid(), samples, slice(None), conjugate)
        self._products = cache(lambda repeat: inner(seen[..., repeat:], seen[..., :-repeat], 0))

    def score(self, carrier: Carrier, sender: Resources) -> float:
        """It is highest for the sender's true PRBs and symbols: each further one adds chance."""
        pilot = sender.pilot(carrier)[:, sender.dmrs_positions.ravel()]
        return float(self._scores(sender, _neighbours(sender, pilot).sum(axis=0)))

    def by_identity(self, carrier: Carrier, sender: Resources, identities: range) -> Array:
        """The scores of these scrambling identities."""
        sender, found = _narrowed(sender), []
        for some in even_slices(identities.start, identities.stop, SEQUENCES_AT_ONCE):
            check_wanted()
            sequences, used = _sequences(carrier, sender, np.arange(some.start, some.stop))
            found.append(self._scores(sender, _neighbours(sender, sequences * used)))
        return np.concatenate(found)

    def by_first_crb(self, carrier: Carrier, sender: Resources) -> Array:
        """[MOST_CRBS]. Each shifts the sender along one long sequence."""
        sender = _narrowed(sender)
        along = replace(sender, prbs=sender.prbs + MOST_CRBS - 1)
        identity = np.array([sender.dmrs_identity(0)])
        sequences, used = _sequences(replace(carrier, first_crb=0), along, identity)
        width = PRB * sender.prbs - dmrs.COVER_REPEAT[sender.dmrs_type]
        products = _neighbours(sender, sequences[0] * used)
        shifted = np.lib.stride_tricks.sliding_window_view(products, width, axis=1)[:, ::PRB]
        return self._scores(sender, shifted.swapaxes(0, 1))

    def _scores(self, sender: Resources, patterns: Array) -> Array:
        """[...], of the products [..., P, F - repeat] of pilots on the sender's DMRS symbols."""
        products = self._products(dmrs.COVER_REPEAT[sender.dmrs_type])
        rows = products[
            sender.first_symbol + sender.dmrs_positions.ravel(), PRB * sender.first_prb :
        ]
        rows = rows[:, : patterns.shape[-1]].ravel()
        columns = patterns.reshape(*patterns.shape[:-2], -1)
        # The patterns of one search differ only in their phases.
        chance = abs(columns.reshape(-1, len(rows))[0]) ** 2 @ abs(rows) ** 2
        return np.asarray(abs(columns @ rows.conj()) ** 2 / (chance + TINY))


def _neighbours(sender: Resources, pilots: Array) -> Array:
    repeat = dmrs.COVER_REPEAT[sender.dmrs_type]
    return np.asarray(pilots[..., repeat:].conj() * pilots[..., :-repeat])


def _narrowed(sender: Resources) -> Resources:
    """A low-PAPR sequence depends on its length, but has only a few identities that differ."""
    prbs = -(-SEARCHED_PRBS // len(sender.dmrs_positions))
    if sender.transform_precoding or sender.prbs <= prbs:
        return sender
    first = sender.first_prb + (sender.prbs - prbs) // 2
    return replace(sender, first_prb=first, prbs=prbs)


def _sequences(carrier: Carrier, sender: Resources, identities: Array) -> tuple[Array, Array]:
    """[I, P, F] for the CDM group of its first port, and that group's subcarriers, bool [F]."""
    group = int(dmrs.cdm_group(sender.dmrs_type, np.array(sender.dmrs_ports[0])))
    found = sender.dmrs_sequence(carrier, identities, group * sender.dmrs_r16)
    used = dmrs.subcarrier_layout(sender.dmrs_type, sender.subcarriers)[0] == group
    return found.reshape(len(identities), -1, len(used)), used

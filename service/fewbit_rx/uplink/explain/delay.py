"""When a user's DMRS arrives, up to half an OFDM symbol from its place.

On the subcarriers, a delay looks like another a fraction of a symbol away, or like another port.
In time it does not, since there a symbol has ends: the true delay overlaps the most.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from fewbit_rx.nr import dmrs
from fewbit_rx.nr.carrier import Carrier
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.nr.resources import Resources
from fewbit_rx.ofdm.pilot_search import NEAR_THE_PEAK, PATH_FALSE_ALARM, clear_paths, raw_spectra
from fewbit_rx.ofdm.received import Received, ResourceGrid
from fewbit_rx.phy.arrays import Array, from_pairs
from fewbit_rx.phy.statistics.false_alarms import power_threshold

JUDGED_ANTENNAS = 8
FAINTEST = 1 / 30  # of the strongest port on the same PRBs, whose sidelobes reach so high
# Over its aliases, of which the nearest overlaps by five sixths with its prefix, and so has 1/1.45
# of the power. A user that is known to be on time on such a port counts for more.
CLEAR_LEAD, KNOWN_WEIGHT = 1.15, 1.7
SYMBOLS_SEARCHED = 4  # a symbol with its prefix, and a symbol to either side, fit into so many


def arrival(
    carrier: Carrier, sender: Resources, samples: Received, taken: Collection[int]
) -> float | None:
    """The mean delay of its first port's paths, in samples; None if none stands out.

    `taken` are the ports on which other users were heard on its PRBs.
    """
    if isinstance(samples, ResourceGrid):
        return _arrival_in_grid(carrier, sender, samples, taken)
    kind, size = sender.dmrs_type, carrier.fft_size
    first = sender.dmrs_ports[0]
    count = dmrs.port_count(kind, 1)  # one symbol does not show a port's cover in time
    ports = (first, *(port for port in range(count) if port != first % count))
    profiles, chance = _profiles(carrier, replace(sender, dmrs_ports=ports), samples)
    reach = carrier.grid(slice(None), np.arange(1)).guard
    if (first ^ 1) % count in {port % count for port in taken}:
        profiles[ports.index((first ^ 1) % count), np.arange(-reach, reach)] *= KNOWN_WEIGHT
    delays, repeat = np.arange(-size // 2, size // 2 + 1), dmrs.COVER_REPEAT[kind]
    shifts = np.rint(np.arange(1, repeat // 2 + 1) * size / repeat).astype(int)
    aliases = profiles[:, delays + np.append(shifts, -shifts)[:, None]].max(axis=(0, 1))
    own = profiles[0, delays]
    peak = int(np.argmax(own * (own >= aliases)))
    if own[peak] <= max(chance, FAINTEST * profiles.max(), CLEAR_LEAD * aliases[peak]):
        return None
    return _mean_delay(own, delays, peak, reach)


def _arrival_in_grid(
    carrier: Carrier, sender: Resources, grid: ResourceGrid, taken: Collection[int]
) -> float | None:
    """A grid has no ends to go by, so the delays stop short of where another port's would lie."""
    first, reach = sender.dmrs_ports[0], carrier.grid(slice(None), np.arange(1)).guard
    frame = Pusch.of(carrier, replace(sender, dmrs_ports=(first,))).frame()
    profile = np.zeros(carrier.fft_size)
    for at in sender.dmrs_positions:  # each by itself, so that no carrier offset matters
        seen = raw_spectra(frame, grid, sender.first_symbol + at)
        profile += clear_paths(seen, frame.pilot[:, at], frame)[0]
    alias = carrier.fft_size // dmrs.COVER_REPEAT[sender.dmrs_type]
    farthest = alias // 2 if first ^ 1 in {*taken, *sender.dmrs_ports} else alias - reach // 2
    delays = np.arange(-farthest, farthest + 1)
    peak = int(np.argmax(own := profile[delays]))
    if own[peak] <= FAINTEST * profile.max() or peak in (0, len(own) - 1):
        return None
    return _mean_delay(own, delays, peak, reach)


def _mean_delay(powers: Array, delays: Array, peak: int, reach: int) -> float:
    paths = powers * (abs(delays - delays[peak]) < reach) * (powers > NEAR_THE_PEAK * powers[peak])
    return float(paths @ delays / paths.sum())


def _profiles(carrier: Carrier, sender: Resources, samples: Array) -> tuple[Array, float]:
    """The power [ports, delays] that each finds, with early delays at the end; and chance's."""
    frame, size = Pusch.of(carrier, sender).frame(), carrier.fft_size
    some = samples[:: -(-len(samples) // JUDGED_ANTENNAS)].astype(float)
    some -= some.mean(axis=1, keepdims=True)
    heard = from_pairs(np.pad(some / (abs(some).max() or 1), ((0, 0), (size, 3 * size), (0, 0))))
    heard *= np.exp(-2j * np.pi * frame.carrier_offset / size * np.arange(heard.shape[1]))
    waves, length = frame.modulate(frame.pilot), SYMBOLS_SEARCHED * size
    symbols = sender.dmrs_positions.ravel()
    powers = np.zeros((len(waves), length))
    for start, prefix in zip(frame.starts[symbols], frame.prefixes[symbols], strict=True):
        wave = np.fft.fft(waves[:, start - prefix : start + size], length)
        around = np.fft.fft(heard[:, start - prefix :][:, :length])
        powers += np.sum(abs(np.fft.ifft(around * wave.conj()[:, None])) ** 2, axis=1)
    powers = np.roll(powers[:, : 2 * size + 1], -size, axis=1)
    # The antennas may all see the same data, so they count as one.
    chance = np.median(powers) * power_threshold(len(symbols), PATH_FALSE_ALARM / size)
    return powers, float(chance)

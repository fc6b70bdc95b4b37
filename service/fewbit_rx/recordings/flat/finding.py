"""Finding where blocks start in a stream, by the pilot's correlation.

Starts form chains, one block apart. The chains with the most evidence win, less a price for each
new lock, so a weak pilot among good ones is kept, and a chance peak is not.
"""

from collections.abc import Callable

import numpy as np

from fewbit_rx.phy.arrays import Array, zeroed
from fewbit_rx.phy.statistics import correlation

Read = Callable[[int, int], Array]  # a first time and a count to samples [count, N, 2]

# In nats of evidence against chance.
LOCK_PRICE = 18.0
BLOCK_PRICE = 3.0
SURE = 40.0  # an expected pilot with so much needs no search
WINDOW_VALUES = 1 << 18  # complex samples that are held at once
LOOK_AHEAD = 3  # blocks
PIECE_TIMES = 256  # over which the antennas' independence is measured
TAIL_TIMES = 16
FAINT_SHARE = 0.4  # of the samples' power; under a fainter signal no cut can be told
HEARD_SHARE = 0.3  # of that signal, which must lie along the channel
SPIKE = 4  # a symbol time is limited to so many times the amplitude of its larger neighbour


def _without_spikes(samples: Array) -> Array:
    """[N, T], limited so that one damaged sample cannot hide the pilots around it."""
    sizes = np.pad(np.linalg.norm(samples, axis=0), 1, mode="reflect")
    most, own = SPIKE * np.maximum(sizes[:-2], sizes[2:]), sizes[1:-1]
    spikes = np.flatnonzero(own > most)
    samples[:, spikes] *= most[spikes] / own[spikes]
    return samples


class Finder:
    """For one stretch of `times` consecutive symbol times, and blocks of `length`."""

    def __init__(self, read: Read, times: int, pilot: Array, length: int, whiten: bool = False):
        self._read, self._times, self._pilot, self._length = read, times, pilot, length
        self._span, self._whiten = correlation.pilot_span(pilot), whiten
        self._piece = max(WINDOW_VALUES // read(0, 1).shape[1], PIECE_TIMES, 2 * pilot.shape[1])

    def starts(self, advance: Callable[[int], None] = lambda _: None) -> list[int]:
        """Of every pilot, whole block or not. `advance` gets the times as they are passed."""
        length, last = self._length, self._times - self._pilot.shape[1]
        found: dict[int, float] = {}  # each start's evidence
        cursor, expected = 0, 0
        while cursor <= last:
            new, stop = self._follow(expected) if found else {}, cursor
            if not new:
                stop = min(
                    last + 1,
                    cursor + (LOOK_AHEAD + max(3, min(16, self._piece // length))) * length,
                )
                new = self._chain(cursor, self.evidence(cursor, stop), expected)
                stop -= LOOK_AHEAD * length * (stop <= last)
                new = {start: nats for start, nats in new.items() if start < stop}
            found |= new
            if new:
                expected = max(new) + length
                stop = max(stop, max(new) + self._pilot.shape[1])
            advance(stop - cursor)
            cursor = stop
        advance(self._times - cursor)
        return self._settle(found)

    def evidence(self, first: int, stop: int) -> Array:
        """That a pilot starts at each of these times."""
        parts, overlap = [], self._pilot.shape[1] - 1
        for start in range(first, stop, self._piece):
            count = min(self._piece, stop - start)
            samples = self._samples(start, count + overlap)
            pieces = np.array_split(samples, max(1, count // PIECE_TIMES), axis=1)
            antennas = np.array([correlation.independent_antennas(piece) for piece in pieces])
            # Where signal meets noise, the warier count holds.
            antennas = np.minimum(antennas, np.append(antennas[1:], np.inf))
            antennas = np.repeat(antennas, [piece.shape[1] for piece in pieces])[:count]
            shares = correlation.sliding_share(samples, self._span)
            parts.append(correlation.evidence(shares, self._span, antennas))
        return np.concatenate(parts)

    def ends_well(self, start: int) -> bool:
        """False if the block's last times clearly have another channel than its pilot, or none.

        A channel that has moved there bit by bit is still the pilot's.
        """
        samples, (users, length) = self._samples(start, self._length), self._pilot.shape
        antennas, training = len(samples), samples[:, :length]
        if antennas < 2 * users or length < 2 * users:
            return True
        share = float(correlation.share_in_span(training, self._span))
        signal = (share * length - users) / (length - users)
        basis = np.linalg.qr(training @ np.linalg.pinv(self._pilot))[0]

        def is_heard(basis: Array, stop: int) -> bool:
            tail = samples[:, max(length, stop - TAIL_TIMES) : stop]
            inside = float(correlation.share_in_span(tail.T, basis.conj()))
            return bool(inside * antennas - users > HEARD_SHARE * signal * (antennas - users))

        if signal < FAINT_SHARE or is_heard(basis, self._length):
            return True
        for stop in reversed(range(self._length, length + TAIL_TIMES - 1, -TAIL_TIMES)):
            # One step of the power method, on times that a cut in this tail cannot have reached.
            known = max(length, stop - 2 * TAIL_TIMES)
            recent = samples[:, max(0, known - max(2 * TAIL_TIMES, 4 * users)) : known]
            basis = np.linalg.qr(recent @ (recent.conj().T @ basis))[0]
            if not is_heard(basis, stop):
                return False
        return bool(self._length >= length + TAIL_TIMES)

    def _samples(self, first: int, count: int) -> Array:
        pairs = zeroed(self._read(first, count)).swapaxes(0, 1)
        samples = _without_spikes(correlation.centred(pairs))
        samples /= np.float32(abs(samples[0]).max() + abs(samples[:, 0]).max() + 1e-30)
        return correlation.whitened(samples) if self._whiten else samples

    def _follow(self, expected: int) -> dict[int, float]:
        """The pilots from `expected` on that are strong, and are best just where they are due."""
        size, length = self._pilot.shape[1], self._length
        count = min(
            max(1, self._piece // length), (self._times - expected - size - 1) // length + 1
        )
        if count < 1:
            return {}
        samples = self._samples(expected - 1, (count - 1) * length + size + 2)
        around = np.stack([samples[:, i * length :][:, : size + 2] for i in range(count)])
        early, due, late = (
            correlation.share_in_span(around[:, :, i : i + size], self._span) for i in range(3)
        )
        antennas = correlation.independent_antennas(samples[:, :PIECE_TIMES])
        nats = correlation.evidence(due, self._span, antennas)
        good = np.logical_and.accumulate((nats > SURE) & (due > early) & (due > late))
        return {expected + i * length: float(nats[i]) for i in range(int(good.sum()))}

    def _chain(self, first: int, nats: Array, expected: int) -> dict[int, float]:
        """The best starts among these times, by dynamic programming. `expected` costs no lock."""
        size, length = self._pilot.shape[1], self._length
        best, before = np.zeros(len(nats)), np.full(len(nats), -1)
        # The best chain that ends by each time, and its last start; both are padded in front.
        top, top_end = np.zeros(len(nats) + size), np.full(len(nats) + size, -1)
        for start in range(0, len(nats), size):
            here = np.arange(start, min(start + size, len(nats)))
            locked = np.where(here >= length, best[np.maximum(here - length, 0)], -np.inf)
            locked[here == expected - first] = 0
            fresh = top[here] - LOCK_PRICE
            best[here] = np.maximum(locked, fresh) + nats[here] - BLOCK_PRICE
            before[here] = np.where(locked >= fresh, here - length, top_end[here])
            scores = np.append(top[start + size - 1], best[here])
            top[here + size] = np.maximum.accumulate(scores)[1:]
            ends = np.where(best[here] >= top[here + size], here, top_end[start + size - 1])
            top_end[here + size] = np.maximum.accumulate(ends)
        chain, end = [], int(top_end[-1])
        while end >= 0:
            chain.append(end)
            end = int(before[end])
        return {first + place: float(nats[place]) for place in reversed(chain)}

    def _settle(self, found: dict[int, float]) -> list[int]:
        if not found:
            return []
        usual = float(np.median(list(found.values())))
        if usual < SURE / 2 and not any(start % self._length for start in found):
            # Too faint to tell each block from none, and all on the stretch's own grid.
            return list(range(0, self._times - self._pilot.shape[1] + 1, self._length))
        least = min(0.1 * usual, 6) if usual > SURE else 0
        return [start for start, nats in found.items() if nats >= least]

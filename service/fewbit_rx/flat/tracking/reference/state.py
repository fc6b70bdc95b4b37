"""What the loop knows of one block.

The pilot is padded in front, so that the data start a run. R counts the runs, and T the padded
times. The channel's C columns are the K users and then the sources: interferers and DC offsets.
"""

import numpy as np

from fewbit_rx.flat.tracking.piece import RUN, Piece, Start
from fewbit_rx.flat.tracking.tables import phase_tables
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.thresholds import bounds_at

UNBOUNDED = 1e4  # it stands for an infinite threshold, and lies far beyond any input


def times_of(run: int) -> slice:
    return slice(run * RUN, (run + 1) * RUN)


def by_run(values: Array) -> Array:
    """[..., T] to [..., R, RUN]."""
    return values.reshape(*values.shape[:-1], -1, RUN)


def power_of(columns: Array) -> Array:
    """Of one entry, for complex [N, ...]."""
    return np.asarray(np.mean(abs(columns) ** 2, axis=0))


class State:
    def __init__(self, piece: Piece, block: int) -> None:
        self.given = Start(*(part[block] for part in piece.start))
        self.tables = phase_tables(piece.modulation)
        self.constellation = CONSTELLATIONS[piece.modulation]
        antennas, users = self.antennas, self.users = self.given.h.shape
        self.pilot_runs = -(-piece.pilot.shape[1] // RUN)
        self.first_data = self.pilot_runs * RUN
        self.lead, self.stop = self.first_data - piece.pilot.shape[1], self.first_data + piece.times
        runs = self.runs = -(-self.stop // RUN)
        times, padding = runs * RUN, (self.lead, runs * RUN - self.stop)

        self.live = np.pad(piece.live[block], padding).astype(float)
        self.counts = by_run(self.live).sum(axis=1)
        self.pilot = np.pad(piece.pilot, ((0, 0), (self.lead, times - self.first_data)))
        fields = [c[block : block + 1].unpacked() for c in (piece.training, piece.data) if c]
        codes = np.pad(np.concatenate(fields, axis=2), ((0, 0), (0, 0), padding, (0, 0)))
        bounds = bounds_at(codes, piece.thresholds[block : block + 1])
        self.bits = piece.thresholds.shape[-1].bit_length()
        self.upper, self.lower = (bound[0].clip(-UNBOUNDED, UNBOUNDED) for bound in bounds)

        # The ADC's input plus its distortion, and what the columns leave of that, [N, T].
        self.samples, self.residual = np.zeros((2, antennas, times), complex)
        # The noise of run r is level[r]·floor + distortion[r].
        self.level, self.floor = np.ones(runs), np.full(antennas, float(self.given.noise_var))
        self.distortion, self.measured = np.zeros((2, runs, antennas))
        # The shares of it that the residual keeps, and that a pilot's own fit takes, [R, N].
        self.kept, self.fitted = np.ones((runs, antennas)), np.zeros((runs, antennas))
        self.gain, self.floor_spread, self.has_offset, self.is_crowded = 1.0, 0.0, False, False

        # From all runs, and from the others: [R, N, C]. Then at the start, and at both ends.
        self.channel, self.held = np.zeros((2, runs, antennas, users), complex)
        self.start, self.first, self.last = np.zeros((3, antennas, users), complex)
        self.start_var, self.doppler, self.last_var = np.zeros((3, users))
        # Each column's prior. A silent user has a variance of 0.
        self.prior_mean, self.prior_var = np.zeros(users, complex), np.ones(users)
        # [C, T]: the extrinsic symbols, their posteriors, and those of what was sent, with its
        # phasor and its transmitter's noise.
        self.value, self.mean, self.rotated = np.zeros((3, users, times), complex)
        self.value_var, self.mean_var, self.sent_var = np.zeros((3, users, times))
        # The latest run's Gram matrix; each run's summed posterior covariance, and the product of
        # the two, [R, C, C].
        self.gram = np.eye(users, dtype=complex)
        self.errors, self.leaks = np.zeros((2, runs, users, users), complex)
        # Each user's noise behind a linear filter, and how much of it is from nulling, [K, R].
        self.linear_var, self.nulling_loss = np.zeros((2, users, runs))
        self.own_noise = np.zeros(users)  # [C]: each transmitter's, as part of `value_var`

        # In radians, [K, T]. `phase` leaves each time's own symbols out; its two parts do not.
        self.phase, self.phase_var, self.own_phase = np.zeros((3, users, times))
        self.common_phase, self.wander, self.turning = np.zeros(times), (0.0, 0.0), 0.0
        lags = np.arange(times) - (self.lead if self.pilot_runs else -1)
        self.carrier = 2 * np.pi * self.given.cfo.astype(float)[:, None] * lags

    @property
    def columns(self) -> int:
        return len(self.prior_var)

    @property
    def noise(self) -> Array:
        """[R, N]."""
        return np.asarray(self.level[:, None] * self.floor + self.distortion)

    def noise_of(self, run: int) -> Array:
        return np.asarray(self.level[run] * self.floor + self.distortion[run])

    def phasors(self, times: slice) -> Array:
        return np.asarray(np.exp(1j * (self.carrier[:, times] + self.phase[:, times])))

    def run_mean(self, rows: Array, run: int) -> Array:
        """Of [..., T], over a run's live times."""
        times = times_of(run)
        return np.asarray(rows[..., times] @ self.live[times] / max(self.counts[run], 1))

    @property
    def squared_error(self) -> Array:
        """[K, T]: the expected power of each symbol's equalised noise, given its value."""
        return np.asarray(abs(self.value - self.mean) ** 2 + self.mean_var)[: self.users]

    def add_column(self, column: Array, mean: float) -> None:
        """One more source, [N], whose waveform has unit variance."""

        def widened(values: Array, *axes: int) -> Array:
            return np.pad(values, [(0, int(axis in axes)) for axis in range(values.ndim)])

        self.channel, self.held = widened(self.channel, 2), widened(self.held, 2)
        self.start = widened(self.start, 1)
        self.errors, self.leaks = widened(self.errors, 1, 2), widened(self.leaks, 1, 2)
        self.start[:, -1] = self.channel[..., -1] = self.held[..., -1] = column
        for name in ("value", "mean", "rotated", "value_var", "mean_var", "sent_var", "own_noise"):
            setattr(self, name, widened(getattr(self, name), 0))
        self.prior_mean, self.prior_var = (
            np.append(self.prior_mean, mean),
            np.append(self.prior_var, 1),
        )

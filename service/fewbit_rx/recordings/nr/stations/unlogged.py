"""What a log at info level leaves out of a grant, found from the DMRS in its grid."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.nr.carrier import CELL_IDS, Carrier
from fewbit_rx.nr.dmrs import COVER_REPEAT
from fewbit_rx.nr.grant import BETAS, MOST_LAYERS, Grant
from fewbit_rx.nr.rules import dmrs_placements, read_grant
from fewbit_rx.ofdm.received import ResourceGrid
from fewbit_rx.phy.arrays import Array
from fewbit_rx.uplink.explain.delay import FAINTEST
from fewbit_rx.uplink.explain.dmrs_match import DmrsMatch
from fewbit_rx.uplink.explain.neighbours import MATCHED
from fewbit_rx.uplink.unstated import LEAST_SCORE, POSITION_LEAD

Keys = dict[str, Any]
# OCUDU's defaults. Each beta holds up to so many bits.
USUAL_DMRS: Keys = {"dmrs_additional_position": 2, "transform_precoding": False}
USUAL_BETAS = {
    "beta_harq_ack": {2: 20, 11: 6.25, np.inf: 4},
    "beta_csi1": {11: 6.25, np.inf: 3.5},
    "beta_csi2": {11: 6.25, np.inf: 3.5},
}
SETTINGS = ("dmrs_additional_position", "dmrs_type_a_position", "transform_precoding")


class Habits:
    """What each user was last heard with. It stands in where a grant is too weak to tell."""

    def __init__(self, cell_id: int | None) -> None:
        self.cell_id = cell_id
        self.users: dict[int, Keys] = {}


class SlotEvidence:
    def __init__(self, carrier: Carrier, grid: Array, habits: Habits) -> None:
        self._carrier, self._habits = carrier, habits
        self._grid = ResourceGrid(grid, carrier.first_bin)

    @cached_property
    def _match(self) -> DmrsMatch:
        return DmrsMatch(self._carrier, self._grid)

    def completed(self, logged: Keys, stated: Keys) -> Keys:
        """The logged keys, the cell file's `stated` ones, and those that the DMRS shows."""
        known = _usual_betas(logged) | stated | logged
        habit = self._habits.users.get(logged["rnti"], USUAL_DMRS | {"dmrs_ports": (0,)})
        if not (candidates := self._candidates(known, habit)):
            return habit | known  # which will be refused
        if self._habits.cell_id is None:
            self._find_cell(candidates[0][1])
            candidates = self._candidates(known, habit)
        scores = [self._match.score(self._carrier, grant) for _, grant in candidates]
        is_clear = max(scores) > max(POSITION_LEAD * scores[0], LEAST_SCORE)
        keys, grant = candidates[int(np.argmax(scores)) * is_clear]
        if "dmrs_ports" not in stated:
            keys |= {"dmrs_ports": self._ports(grant) or grant.dmrs_ports}
        if max(scores) > MATCHED:
            self._habits.users[grant.rnti] = {
                n: keys[n] for n in (*SETTINGS, "dmrs_ports") if n in keys
            }
        return keys

    def _candidates(self, known: Keys, habit: Keys) -> list[tuple[Keys, Grant]]:
        """One for each DMRS that the grant may have, the user's last one first."""
        identities = ("dmrs_scrambling_id", "data_scrambling_id")
        base = dict.fromkeys(identities, self._habits.cell_id or 0) | {"dmrs_ports": (0,)}
        placements = dmrs_placements(known["first_symbol"], known["symbol_count"]).values()
        single = [keys for keys in placements if keys["dmrs_length"] == 1]
        mapping = {"mapping_type": single[0]["mapping_type"]} if single else {}
        others = ({"transform_precoding": p} | k for p, k in product((False, True), single))
        found: dict[object, tuple[Keys, Grant]] = {}
        for own in (mapping | habit, *others):
            with suppress(InvalidInputError):
                grant = read_grant(keys := base | own | known, self._carrier)
                found.setdefault(
                    (grant.transform_precoding, grant.dmrs_symbol_numbers), (keys, grant)
                )
        return [*found.values()]

    def _find_cell(self, grant: Grant) -> None:
        scores = self._match.by_identity(self._carrier, grant, range(CELL_IDS))
        if scores.max() > MATCHED and not grant.transform_precoding:
            self._habits.cell_id = int(scores.argmax())

    def _ports(self, grant: Grant) -> tuple[int, ...]:
        """OCUDU gives a user's layers the first ports. None are given if the first is silent."""
        if grant.transform_precoding:
            return (0,)
        count = min(MOST_LAYERS, 2 * grant.cdm_groups_without_data)
        symbols, repeat = grant.dmrs_positions.ravel(), COVER_REPEAT[grant.dmrs_type]
        pilots = replace(grant, dmrs_ports=tuple(range(count))).pilot(self._carrier)[:, symbols]
        seen = self._grid.values[:, grant.first_symbol + symbols][..., grant.subcarriers]
        seen = seen / (abs(seen).max() or 1) * pilots[:, None].conj()

        def neighbours(turn: float) -> Array:
            """[ports, values]: the products of despread pilots, whose sum only a channel keeps."""
            turned = seen * np.exp(-1j * turn / repeat * np.arange(seen.shape[-1]))
            despread = turned.reshape(*seen.shape[:-1], -1, repeat).sum(axis=-1)
            return np.asarray(despread[..., 1:] * despread[..., :-1].conj()).reshape(count, -1)

        # A delay leaks a port into its partner, so the first port's is undone.
        products = neighbours(float(np.angle(neighbours(0)[0].sum())))
        powers = products.sum(axis=1).real
        is_clear = powers > np.sqrt(LEAST_SCORE * np.vecdot(products, products).real / 2)
        heard = np.flatnonzero(is_clear & (powers > FAINTEST * powers.max()))
        return tuple(range(heard[-1] + 1)) if len(heard) and is_clear[0] else ()


def _usual_betas(logged: Keys) -> Keys:
    lengths = ((name, logged.get(f"{name.removeprefix('beta_')}_bits")) for name in BETAS)
    return {
        name: next(beta for most, beta in USUAL_BETAS[name].items() if bits <= most)
        for name, bits in lengths
        if bits
    }

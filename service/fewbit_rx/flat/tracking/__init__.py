"""The tracking loop behind the flat routes, for blocks that do not hold still.

    y[t] = Q(G[t]·(phasors[t]·x[t]) + V[t]·w[t] + noise[t])

The users' channel G and the directions V of interferers and DC offsets move slowly. The phasors
hold carrier offsets and phase noise. See "The tracking loop" in docs/algorithms.md.
"""

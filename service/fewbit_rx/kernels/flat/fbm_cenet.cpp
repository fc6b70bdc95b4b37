// FBM-CENet: h ← h + α·direction(h), with antennas as the lanes and the pilot as the matrix.
#include "core/likelihood.hpp"
#include "flat/networks.hpp"

namespace fewbit {

void FbmCeNet::estimate(const Codes& codes, const Pilot& pilot, const float* snr_db,
                        const float* step, Complex* h) const {
    const Index users = pilot.users;
    Matrix matrix(pilot.times, users);
    matrix.read(pilot.values, pilot.times, 1, pilot.times);
    FixedMultiplier symbols(pilot.times, users);
    symbols.set(matrix);
    Likelihood<Logistic> likelihood(codes.bits, pilot.times, users);
    Words words(pilot.times, codes.antennas);
    Tile channel(users);
    Tile direction(users);
    Floats values(table.columns);
    for (Index block = 0; block < codes.blocks; ++block) {
        table.read(snr_db[block], values.data());
        const float beta = values[0];
        words.read_antennas(codes, block, 0);
        for_each_tile(codes.antennas, [&]<Index U>(Index lane) {
            channel.clear();
            likelihood.observe<U>(symbols, words, lane);
            likelihood.at_origin<U>(symbols, beta, step[block], direction);
            for (Index layer = 1; layer < table.columns; ++layer) {
                if (layer > 1) {
                    likelihood.at<U>(symbols, channel, 1, beta, step[block], direction);
                }
                const float gain = values[layer];
                for (Index k = 0; k < users; ++k) {
                    for (Index u = 0; u < U; ++u) {
                        channel[REAL][k][u] += gain * direction[REAL][k][u];
                        channel[IMAG][k][u] += gain * direction[IMAG][k][u];
                    }
                }
            }
            write_lanes<U>(channel, codes.antennas - lane, users,
                           h + (block * codes.antennas + lane) * users);
        });
    }
}

} // namespace fewbit

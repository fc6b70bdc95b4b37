// FBM-DetNet: x ← ψ(x + α·direction(x)), with symbol times as the lanes.
#include "core/likelihood.hpp"
#include "flat/networks.hpp"

namespace fewbit {
namespace {

struct Setup {
    FixedMultiplier h;
    Floats values; // the table's, at this block's SNR
    float step;
};

class GradientLayers {
  public:
    GradientLayers(const Detector& shape, const std::vector<Setup>& setups)
        : setups_(setups), users_(shape.users), depth_(shape.depth),
          spacing_(level_spacing(shape.depth)),
          per_size_(1 / static_cast<float>(shape.antennas + shape.users)),
          likelihood_(shape.bits, shape.antennas, shape.users), x_(shape.users),
          direction_(shape.users) {}

    template <Index U> void run(Index block, const Words& words, Index lane, SoftRows& rows) {
        const auto& [h, values, step] = setups_[block];
        const Index layers = values.size() / 2;
        const float beta = values[0];
        x_.clear();
        likelihood_.observe<U>(h, words, lane);
        likelihood_.at_origin<U>(h, beta, step, direction_);
        for (Index layer = 0; layer < layers; ++layer) {
            if (layer > 0) {
                likelihood_.at<U>(h, x_, 1, beta, step, direction_);
            }
            project<U>(values[1 + layer] * per_size_, values[1 + layers + layer]);
        }
        for (Index row = 0; row < 2 * users_; ++row) {
            for (Index u = 0; u < U; ++u) {
                Lanes margin = x_[row % 2][row / 2][u];
                store(rows.mean(row) + lane + u * LANES, margin);
                for (Index bit = 0; bit < depth_; ++bit) {
                    store(rows.llr(bit, row) + lane + u * LANES, margin);
                    const float edge = static_cast<float>(1 << (depth_ - bit)) / 4 * spacing_;
                    margin = edge - magnitude(margin);
                }
            }
        }
    }

  private:
    // Step along the direction, then pass through a staircase whose edges are ramps.
    template <Index U> [[gnu::noinline]] void project(float gain, float ramp) {
        const float spacing = spacing_;
        const float slope = spacing / (2 * ramp);
        const Index edges = Index{1} << (depth_ - 1); // from zero up
        for (const Index part : {REAL, IMAG}) {
            Strip* x = x_[part];
            const Strip* direction = direction_[part];
            for (Index k = 0; k < users_; ++k) {
                Strip moved;
                Strip total;
                in_step<U>([&](Index u) { moved[u] = x[k][u] + gain * direction[k][u]; },
                           [&](Index u) { total[u] = within(moved[u], ramp); });
                for (Index i = 1; i < edges; ++i) {
                    const float edge = static_cast<float>(i) * spacing;
                    in_step<U>([&](Index u) {
                        total[u] += within(moved[u] - edge, ramp) + within(moved[u] + edge, ramp);
                    });
                }
                in_step<U>([&](Index u) { x[k][u] = total[u] * slope; });
            }
        }
    }

    const std::vector<Setup>& setups_;
    Index users_, depth_;
    float spacing_, per_size_;
    Likelihood<Logistic> likelihood_;
    Tile x_, direction_;
};

class Prepared final : public Detector {
  public:
    Prepared(const FbmDetNet& net, const Channels& h, const float* snr_db, const float* step)
        : Detector(h, net.bits, net.depth) {
        Matrix matrix(antennas, users);
        setups_.reserve(static_cast<std::size_t>(blocks));
        for (Index block = 0; block < blocks; ++block) {
            Setup setup{FixedMultiplier(antennas, users), Floats(net.table.columns), step[block]};
            matrix.read(h[block], antennas, users, 1);
            setup.h.set(matrix);
            net.table.read(snr_db[block], setup.values.data());
            setups_.push_back(std::move(setup));
        }
    }

    void detect(const Codes& codes, const Outputs& out) const override {
        GradientLayers layers(*this, setups_);
        walk(layers, codes, out, [](const auto&...) {});
    }

  private:
    std::vector<Setup> setups_;
};

} // namespace

std::unique_ptr<Detector> FbmDetNet::prepare(const Channels& h, const float* snr_db,
                                             const float* step) const {
    return std::make_unique<Prepared>(*this, h, snr_db, step);
}

} // namespace fewbit

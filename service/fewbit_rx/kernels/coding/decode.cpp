// Layered offset min-sum. Each lane is one of a row's `lifting` checks.
//
// A column is stored in the rotation of the row that last wrote it, so a row's stores are aligned.
// It is followed by a copy of its first vector, so a load at any rotation needs no wrap. A row
// writes to the other of the column's two buffers, since it still reads the first.
#include <algorithm>
#include <utility>

#include "coding/steps.hpp"

namespace fewbit {
namespace {

constexpr Index WIDTH = 2 * LANES;
constexpr Soft OFFSET = twin::ldpc::OFFSET;
using Softs = Soft __attribute__((vector_size(4 * FEWBIT_LANES)));

Softs load_softs(const Soft* from) {
    Softs values;
    std::memcpy(&values, from, sizeof values);
    return values;
}
void store_softs(Soft* to, Softs values) { std::memcpy(to, &values, sizeof values); }
Softs smaller(Softs a, Softs b) { return a < b ? a : b; }
Softs larger(Softs a, Softs b) { return a > b ? a : b; }

bool any_negative(Softs values) {
    std::uint64_t merged = 0;
    for (const std::uint64_t part : std::bit_cast<std::array<std::uint64_t, LANES / 2>>(values)) {
        merged |= part;
    }
    return (merged & 0x8000'8000'8000'8000U) != 0;
}

class Decoder {
  public:
    explicit Decoder(const Graph& graph)
        : graph_(graph), lifting_(graph.lifting), vectors_(round_up(lifting_, WIDTH) / WIDTH),
          storage_(2 * graph.columns * (vectors_ + 1)), columns_(graph.columns) {}

    bool run(Soft* word, Index iterations) {
        read(word);
        bool converged = false;
        for (Index iteration = 0; iteration < iterations && !converged; ++iteration) {
            Softs* messages = messages_.data();
            for (const Row& row : rows_) {
                update_any(row, messages, std::make_integer_sequence<Index, MOST_DEGREE>{});
                messages += row.degree * vectors_;
            }
            converged = core_holds();
        }
        write(word);
        return converged;
    }

  private:
    struct Row {
        const Edge* edges;
        Index degree;
    };
    struct Column {
        Soft *current, *spare;
        Index rotation; // -1 for a column that takes no part
    };

    // Takes in the rows whose parity was sent, and their columns.
    void read(const Soft* word) {
        const Edge* const end = graph_.edges + graph_.edge_count;
        Index edges = 0;
        rows_.clear();
        for (Index column = 0; column < graph_.columns; ++column) {
            auto* const first = reinterpret_cast<Soft*>(&storage_[2 * column * (vectors_ + 1)]);
            columns_[column] = {first, first + (vectors_ + 1) * WIDTH, -1};
        }
        for (const Edge* first = graph_.edges; first != end;) {
            const Edge* const stop =
                std::find_if(first, end, [&](const Edge& edge) { return edge.row != first->row; });
            const Soft* parity = word + (stop - 1)->column * lifting_;
            if (first->row < CORE_ROWS ||
                std::count(parity, parity + lifting_, Soft{0}) < lifting_) {
                rows_.push_back({first, stop - first});
                edges += stop - first;
                std::for_each(first, stop, [&](const Edge& edge) { take(edge.column, word); });
            }
            first = stop;
        }
        messages_.assign(static_cast<std::size_t>(edges * vectors_), Softs{});
    }

    void take(Index number, const Soft* word) {
        Column& column = columns_[number];
        if (column.rotation < 0) {
            column.rotation = 0;
            std::copy_n(word + number * lifting_, lifting_, column.current);
            repeat_start(column.current);
        }
    }

    void write(Soft* word) const {
        for (Index number = 0; number < graph_.columns; ++number) {
            const Column& column = columns_[number];
            if (column.rotation >= 0) {
                std::rotate_copy(column.current, column.current + lifting_ - column.rotation,
                                 column.current + lifting_, word + number * lifting_);
            }
        }
    }

    void repeat_start(Soft* values) const {
        if (lifting_ >= WIDTH) {
            store_softs(values + lifting_, load_softs(values));
            return;
        }
        for (Index i = 0; i < WIDTH; ++i) {
            values[lifting_ + i] = values[i];
        }
    }

    [[nodiscard]] Index wrapped(Index place) const {
        return place >= lifting_ ? place - lifting_ : place;
    }

    // Where the first check's bit lies in the edge's column.
    [[nodiscard]] Index first_place(const Edge& edge) const {
        return wrapped(edge.shift + lifting_ - columns_[edge.column].rotation);
    }

    // A degree that the compiler knows keeps a row's inputs in the registers.
    template <Index DEGREE> void update(const Row& row, Softs* messages) {
        std::array<const Soft*, DEGREE> from;
        std::array<Soft*, DEGREE> to;
        std::array<Index, DEGREE> places;
        for (Index i = 0; i < DEGREE; ++i) {
            Column& column = columns_[row.edges[i].column];
            from[i] = column.current;
            to[i] = column.spare;
            places[i] = first_place(row.edges[i]);
            std::swap(column.current, column.spare);
            column.rotation = row.edges[i].shift;
        }
        for (Index check = 0; check < lifting_; check += WIDTH, messages += DEGREE) {
            std::array<Softs, DEGREE> inputs;
            Softs least = Softs{} + Soft{LARGEST_LLR + OFFSET};
            Softs second = least;
            Softs signs{};
#pragma GCC unroll 19
            for (Index i = 0; i < DEGREE; ++i) {
                const Softs input = load_softs(from[i] + wrapped(places[i] + check)) - messages[i];
                const Softs size = input < 0 ? -input : input;
                inputs[i] = input;
                signs ^= input;
                second = smaller(second, larger(least, size));
                least = smaller(least, size);
            }
            const Softs usual = larger(least - OFFSET, Softs{});
            const Softs to_least = larger(second - OFFSET, Softs{});
#pragma GCC unroll 19
            for (Index i = 0; i < DEGREE; ++i) {
                const Softs input = inputs[i];
                const Softs size = (input < 0 ? -input : input) == least ? to_least : usual;
                messages[i] = (input ^ signs) < 0 ? -size : size;
                store_softs(to[i] + check, input + messages[i]);
            }
        }
        std::for_each_n(to.begin(), DEGREE, [&](Soft* values) { repeat_start(values); });
    }

    template <Index... DEGREES>
    void update_any(const Row& row, Softs* messages,
                    std::integer_sequence<Index, DEGREES...> /*all*/) {
        static constexpr std::array UPDATES{&Decoder::update<DEGREES + 1>...};
        (this->*UPDATES[row.degree - 1])(row, messages);
    }

    // An erased bit fails its checks: it would read as a zero, and zeros are a codeword.
    [[nodiscard]] bool core_holds() const {
        for (Index number = 0; number < CORE_ROWS; ++number) {
            const Row& row = rows_[static_cast<std::size_t>(number)];
            for (Index check = 0; check < lifting_; check += WIDTH) {
                Softs signs{};
                Softs erased{};
                for (Index i = 0; i < row.degree; ++i) {
                    const Edge& edge = row.edges[i];
                    const Softs values = load_softs(columns_[edge.column].current +
                                                    wrapped(first_place(edge) + check));
                    signs ^= values;
                    erased |= values == 0;
                }
                if (any_negative(signs | erased)) {
                    return false;
                }
            }
        }
        return true;
    }

    const Graph& graph_;
    Index lifting_, vectors_;
    Buffer<Softs> storage_;
    Buffer<Column> columns_;
    std::vector<Row> rows_;
    std::vector<Softs> messages_; // [rows, vectors, the row's edges]
};

} // namespace

LdpcDecoder ldpc_decoder(const Graph& graph) {
    return [decoder = Decoder(graph)](Soft* word, Index iterations) mutable {
        return decoder.run(word, iterations);
    };
}

} // namespace fewbit

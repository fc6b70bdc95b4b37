// Householder's reduction to a tridiagonal matrix, and then QL steps with implicit shifts (Golub
// and Van Loan, Matrix Computations, section 8.3).
#include "ofdm/algebra.hpp"

namespace fewbit::ofdm {
namespace {

// An entry beside the diagonal is dropped below this share of its neighbours, or of the trace.
constexpr float DECOUPLED = 1e-4F;
constexpr float ROUNDING = 3e-8F;
constexpr Index MOST_STEPS = 30; // for one eigenvalue; two are usual

struct Tridiagonal {
    Floats diagonal, beside;
    Dense basis; // a vector in each row
};

// The part of the rows after `index` that is not known to be zero.
struct Trailing {
    Index first_row, first_vector, rows, vectors;

    Trailing(const Dense& matrix, Index index)
        : first_row(index + 1), first_vector(first_row / PER_VECTOR),
          rows(matrix.height() - first_row), vectors(matrix.vectors() - first_vector) {}

    [[nodiscard]] Rows of(const Dense& matrix, Index row) const {
        return {matrix[row] + first_vector, matrix.vectors()};
    }
    // out[row] = u @ matrix, where u is a row of `mirrors`.
    void reflect(const Complex* u, const Dense& matrix, const Dense& out, Index row) const {
        multiply({1, rows, vectors}, Entries<Complex>{u + first_row, 0, 1}, of(matrix, first_row),
                 of(out, row));
    }
    // matrix -= columnsᴴ @ updates, over `count` rows of both.
    void update(const Dense& matrix, Index count, Entries<Complex> columns,
                const Dense& updates) const {
        columns.first += first_row * columns.column_step;
        const Rows own = of(matrix, first_row);
        multiply({rows, count, vectors}, columns.transposed().conjugated(), of(updates, 0), own,
                 own);
    }
};

// Fills in row `index` of `mirrors` with u, where I - uᴴu clears that row beyond the next entry.
// It gives what that entry becomes.
Complex find_mirror(const Dense& matrix, Index index, const Dense& mirrors) {
    std::copy_n(&matrix.at(index, index + 1), matrix.width() - index - 1,
                &mirrors.at(index, index + 1));
    const float length = std::sqrt(mirrors.inner(index, mirrors));
    Complex& lead = mirrors.at(index, index + 1);
    const float size = std::sqrt(std::norm(lead));
    const Complex phase = size > TINY ? lead / size : Complex{1};
    lead += phase * length;
    const float scale = length > TINY ? 1 / std::sqrt(length * (length + size)) : 0;
    for (Index i = 0; i < matrix.vectors(); ++i) {
        mirrors[index][i] *= scale;
    }
    return -phase * length;
}

Tridiagonal reduce(const Dense& matrix) {
    const Index size = matrix.height();
    Tridiagonal found{Floats(size), Floats(size), Dense(size, size)};
    const Dense mirrors(size, size);
    const Dense pair(2, size);
    Dense& columns = found.basis;
    // These phases make the tridiagonal matrix real.
    Complex phase = columns.at(0, 0) = 1;
    for (Index k = 0; k + 1 < size; ++k) {
        const Complex beside = find_mirror(matrix, k, mirrors);
        found.beside[k] = std::sqrt(std::norm(beside));
        phase *= found.beside[k] > TINY ? std::conj(beside) / found.beside[k] : Complex{1};
        columns.at(k + 1, k + 1) = phase;
        const Trailing rest(matrix, k);
        rest.reflect(&mirrors.at(k, 0), matrix, pair, 0);
        const float along = real_inner(mirrors[k], pair[0], matrix.vectors()) / 2;
        for (Index i = 0; i < matrix.vectors(); ++i) {
            pair[0][i] -= along * mirrors[k][i];
            pair[1][i] = mirrors[k][i];
        }
        const Entries<Complex> crossed{&pair.at(1, 0), -pair.entries().row_step, 1};
        rest.update(matrix, 2, crossed, pair);
    }
    for (Index k = size - 2; k >= 0; --k) {
        const Trailing rest(matrix, k);
        rest.reflect(&mirrors.at(k, 0), columns, pair, 0);
        rest.update(columns, 1, {&mirrors.at(k, 0), 0, 1}, pair);
    }
    for (Index k = 0; k < size; ++k) {
        found.diagonal[k] = matrix.at(k, k).real();
    }
    found.basis = Dense(size, size, columns.entries().transposed());
    return found;
}

// One step on the rows from `top` to `bottom`, with Wilkinson's shift.
void chase_bulge(Tridiagonal& matrix, Index top, Index bottom) {
    float* const diagonal = matrix.diagonal.data();
    float* const beside = matrix.beside.data();
    const Rows basis = matrix.basis.rows();
    const float slope = (diagonal[top + 1] - diagonal[top]) / (2 * beside[top]);
    const float root = std::copysign(std::sqrt(slope * slope + 1), slope);
    float lead = diagonal[bottom] - diagonal[top] + beside[top] / (slope + root);
    float sine = 1;
    float cosine = 1;
    float moved = 0;
    for (Index i = bottom - 1; i >= top; --i) {
        const float bulge = sine * beside[i];
        const float coupling = cosine * beside[i];
        const float length = std::sqrt(bulge * bulge + lead * lead);
        beside[i + 1] = length;
        if (!(length > TINY * TINY)) {
            diagonal[i + 1] -= moved;
            beside[bottom] = 0;
            return;
        }
        sine = bulge / length;
        cosine = lead / length;
        const float lower = diagonal[i + 1] - moved;
        const float mixed = (diagonal[i] - lower) * sine + 2 * cosine * coupling;
        moved = sine * mixed;
        diagonal[i + 1] = lower + moved;
        lead = cosine * mixed - coupling;
        for (Index v = 0; v < basis.step; ++v) {
            const Lanes upper = basis[i][v];
            basis[i][v] = cosine * upper - sine * basis[i + 1][v];
            basis[i + 1][v] = sine * upper + cosine * basis[i + 1][v];
        }
    }
    diagonal[top] -= moved;
    beside[top] = lead;
    beside[bottom] = 0;
}

} // namespace

Dense eigenvectors(Dense matrix) {
    const Index size = matrix.height();
    float trace = TINY;
    for (Index i = 0; i < size; ++i) {
        trace += std::abs(matrix.at(i, i).real());
    }
    matrix.scale_rows([&](Index) { return 1 / trace; });
    Tridiagonal reduced = reduce(matrix);
    const auto is_coupled = [&](Index i) {
        const float around = std::abs(reduced.diagonal[i]) + std::abs(reduced.diagonal[i + 1]);
        return std::abs(reduced.beside[i]) > DECOUPLED * around + ROUNDING;
    };
    for (Index top = 0; top + 1 < size; ++top) {
        for (Index step = 0; step < MOST_STEPS && is_coupled(top); ++step) {
            Index bottom = top + 1;
            while (bottom + 1 < size && is_coupled(bottom)) {
                ++bottom;
            }
            chase_bulge(reduced, top, bottom);
        }
    }
    return std::move(reduced.basis);
}

} // namespace fewbit::ofdm

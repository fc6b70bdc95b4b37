#include "core/matrices.hpp"

namespace fewbit {

void Matrix::read(const Complex* values, Index count, Index row_step, Index column_step) {
    for (Index column = 0; column < columns_; ++column) {
        float* re = real(column);
        float* im = imag(column);
        for (Index row = 0; row < count; ++row) {
            const Complex& value = values[row * row_step + column * column_step];
            re[row] = value.real();
            im[row] = value.imag();
        }
    }
}

void Matrix::set_gram(const Matrix& a) {
    for (Index column = 0; column < columns_; ++column) {
        for (Index row = 0; row <= column; ++row) {
            Lanes reals{};
            Lanes imags{};
            Lanes crossed{};
            Lanes mirrored{};
            for (Index i = 0; i < a.stride(); i += LANES) {
                const Lanes left_re = load(a.real(row) + i);
                const Lanes left_im = load(a.imag(row) + i);
                const Lanes right_re = load(a.real(column) + i);
                const Lanes right_im = load(a.imag(column) + i);
                reals += left_re * right_re;
                imags += left_im * right_im;
                crossed += left_re * right_im;
                mirrored += left_im * right_re;
            }
            real(column)[row] = real(row)[column] = sum_of(reals + imags);
            imag(column)[row] = sum_of(crossed - mirrored);
            imag(row)[column] = -imag(column)[row];
        }
    }
}

void Matrix::set_inverse(const Matrix& gram, float weight, const float* added) {
    for (Index i = 0; i < values_.size(); i += LANES) {
        store(&values_[i], weight * load(&gram.values_[i]));
    }
    for (Index i = 0; i < columns_; ++i) {
        real(i)[i] += added[i];
    }
    for (Index pivot = 0; pivot < columns_; ++pivot) {
        eliminate(pivot);
    }
}

// One step of Gauss-Jordan elimination in place. Positive definite matrices need no pivoting.
void Matrix::eliminate(Index pivot) {
    const float scale = 1 / diagonal(pivot);
    const auto at_pivot = [pivot](Index first) {
        return lane_numbers() == static_cast<float>(pivot - first);
    };
    float* pivot_re = real(pivot);
    float* pivot_im = imag(pivot);
    for (Index i = 0; i < stride_; i += LANES) {
        store(pivot_re + i, scale * (at_pivot(i) ? splat(1) : load(pivot_re + i)));
        store(pivot_im + i, scale * (at_pivot(i) ? Lanes{} : load(pivot_im + i)));
    }
    for (Index column = 0; column < columns_; ++column) {
        if (column == pivot) {
            continue;
        }
        float* re = real(column);
        float* im = imag(column);
        const float factor_re = re[pivot];
        const float factor_im = im[pivot];
        for (Index i = 0; i < stride_; i += LANES) {
            const Lanes by_re = load(pivot_re + i);
            const Lanes by_im = load(pivot_im + i);
            const Lanes old_re = at_pivot(i) ? Lanes{} : load(re + i);
            const Lanes old_im = at_pivot(i) ? Lanes{} : load(im + i);
            store(re + i, old_re - factor_re * by_re + factor_im * by_im);
            store(im + i, old_im - factor_re * by_im - factor_im * by_re);
        }
    }
}

} // namespace fewbit

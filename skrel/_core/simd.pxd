# Every primitive reads and writes padded(n) entries, so buffers must be that long
# and hold neutral values past n. The last two need n to be a multiple of 16.

cdef extern from "simd_ops.h" nogil:
    const double EXP_FLOOR "SKREL_EXP_FLOOR"

    ctypedef struct Ops:
        # 0 below EXP_FLOOR; x must not exceed 709
        void (*exp)(double* out, const double* x, Py_ssize_t n) noexcept nogil
        # -inf for 0 and subnormal numbers; x must be finite and not negative
        void (*log)(double* out, const double* x, Py_ssize_t n) noexcept nogil
        double (*dot)(const double* a, const double* b, Py_ssize_t n) noexcept nogil
        # out = (a . b, a . c)
        void (*dot2)(double* out, const double* a, const double* b, const double* c,
                     Py_ssize_t n) noexcept nogil
        # out += scale a
        void (*add_scaled)(double* out, double scale, const double* a, Py_ssize_t n) noexcept nogil
        # out += scale a b
        void (*add_products)(double* out, double scale, const double* a, const double* b,
                             Py_ssize_t n) noexcept nogil
        # max(a + b)
        double (*max_sum)(const double* a, const double* b, Py_ssize_t n) noexcept nogil
        # out = exp(a + b + shift), 0 where that exponent is below cutoff; returns the sum
        double (*exp_sum)(double* out, const double* a, const double* b, double shift,
                          double cutoff, Py_ssize_t n) noexcept nogil
        # out[i] = sum over r of ((rows[r, i] - centre[r]) weight[r])^2
        void (*distances)(double* out, const double* rows, Py_ssize_t stride,
                          const double* centre, const double* weight, Py_ssize_t n_rows,
                          Py_ssize_t n) noexcept nogil
        # sum of weight (x - centre)^2
        double (*scatter)(const double* x, const double* weight, double centre,
                          Py_ssize_t n) noexcept nogil


cdef const Ops* current_ops() noexcept nogil


cdef inline Py_ssize_t padded(Py_ssize_t n) noexcept nogil:
    return (n + 3) & ~3

# One row's log-likelihood and its derivatives in the linear predictor.

from libc.math cimport exp, expm1, fabs, log

cdef enum:
    LOGIT = 0
    CLOGLOG = 1
    EXPONENTIAL = 2
    # exp of more than this is cut, so that sums stay finite. No mode lies anywhere near it.
    MAX_LOG_RATE = 300


cdef inline double capped(double eta) noexcept nogil:
    return MAX_LOG_RATE if eta > MAX_LOG_RATE else eta


cdef inline double rate_over_odds(double rate) noexcept nogil:
    return rate / expm1(rate) if rate > 1e-300 else 1.0


cdef inline double cloglog_event_value(double eta, double rate) noexcept nogil:
    return log(-expm1(-rate)) if eta > -40 else eta


cdef inline void derivatives(
    int link, double eta, bint event, double exposure, double* slope, double* curvature
) noexcept nogil:
    cdef double small, share, rate
    if link == LOGIT:
        small = exp(-fabs(eta))
        share = 1 / (1 + small)
        slope[0] = event - small * share if eta < 0 else (event - 1) + small * share
        curvature[0] = small * share * share
        return
    rate = exp(capped(eta))
    if link == EXPONENTIAL:
        slope[0], curvature[0] = event - exposure * rate, exposure * rate
    elif not event:
        slope[0], curvature[0] = -rate, rate
    else:
        share = rate_over_odds(rate)
        slope[0] = share
        curvature[0] = rate / 2 - rate * rate / 6 if rate < 1e-4 else share * (share + rate - 1)

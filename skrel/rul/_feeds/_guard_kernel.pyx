"""Checks each reading against its sensor's past and the limits learned in training."""

import numpy as np

from libc.math cimport INFINITY, NAN, fabs, isnan

# The order of STATUSES in _guard.py.
cdef enum:
    OK, MISSING, OUT_OF_RANGE, STEP, FROZEN, SENTINEL

# The order of the fields of SensorLimits in _guard.py.
ctypedef struct Limits:
    double noise, gain, lowest, highest, margin, wear_side, most_repeats, largest_step
    double largest_jump, notable_step, usual_silence, reads_zero, importance

ctypedef struct Sensor:
    double n_seen, last_raw, last_value, repeats, unchanged_for, silent_for, verdict
    # A line through the trusted readings, less the steps found so far.
    double level, trend, offset
    # How many times noisier than the fleet it has been of late, less 1: noise grows with wear.
    double roughness
    # A run of readings to one side of the line as it was before them.
    double run_length, run_total, run_least, old_level, old_trend, old_noise
    # The reading before, and how far the readings themselves jumped when the run began.
    double previous, run_rise

MEMORY_PER_SENSOR = sizeof(Sensor) // sizeof(double)
#: What loggers write in place of a reading. The first four can also be honest values.
CODES = (0, -1, 99, 255, -99, -99.9, 999, -999, 999.9, -999.9, 9999, -9999, 99999, -99999, 32767,
         -32767, -32768, 65535)
cdef double[18] codes = CODES

# Distances from the line are in noise deviations. A run opens beyond the first; beyond the second,
# a code is no chance reading, and a jump counts as shared with another sensor's.
cdef double OPENS_RUN = 2.5, LARGE = 5
# A reading this many training ranges outside that range is no wear, whichever its side.
cdef double ABSURD = 1000
# A sensor is reported missing once it is silent for this many usual gaps longer than in training.
cdef double PATIENCE = 3
# A step is shared if another sensor has a notable one of at least this share of its size.
cdef double SHARED = 0.2
# A reading or step of this many ranges is held back, shared or not: its scale may be new too.
cdef double IMPLAUSIBLE = 5
# A shared step away from wear is a repair if this share of the sensors that wear show it.
cdef double REPAIR = 0.7
cdef double WARM_UP = 4, ROUGHNESS_GAIN = 0.06


cdef bint is_code(double raw, bint reads_zero) noexcept nogil:
    cdef int i
    for i in range(4 if reads_zero else 0, 18):
        if raw == codes[i]:
            return True
    return False


cdef inline double noise_of(const Sensor* sensor, const Limits* limits) noexcept nogil:
    return limits.noise * max(1 + sensor.roughness, 1) * max(sensor.silent_for, 1)


cdef int screen(Sensor* sensor, const Limits* limits, double raw, double value, double gap,
                double* jump) noexcept nogil:
    """The verdict that needs no other sensor. For a new, usable reading it sets `jump`."""
    sensor.silent_for += gap
    sensor.unchanged_for += gap
    sensor.level += sensor.trend * gap
    if sensor.run_length:
        sensor.old_level += sensor.old_trend * gap
    if isnan(value):
        return MISSING
    if raw == sensor.last_raw and (sensor.n_seen or sensor.verdict):
        sensor.repeats += 1
        if sensor.verdict == SENTINEL or sensor.verdict == OUT_OF_RANGE:
            return <int>sensor.verdict
        # A reading that stays while the settings change is soon far from where it belongs.
        if sensor.repeats <= limits.most_repeats and (
            sensor.verdict == STEP
            or fabs(value - sensor.last_value) <= 2 * limits.largest_jump * noise_of(sensor, limits)
        ):
            return <int>sensor.verdict
        sensor.silent_for = max(sensor.silent_for, sensor.unchanged_for)
        return FROZEN
    sensor.last_raw, sensor.last_value, sensor.repeats, sensor.unchanged_for = raw, value, 0, 0
    value -= sensor.offset
    cdef double outside = max(limits.lowest - value, value - limits.highest)
    cdef double distance = 0
    if sensor.n_seen:
        distance = (value - sensor.level) / noise_of(sensor, limits)
    if fabs(distance) > LARGE or outside > limits.noise:
        if is_code(raw, limits.reads_zero != 0):
            return SENTINEL
        if outside > ABSURD * (limits.highest - limits.lowest):
            return OUT_OF_RANGE
        if outside > limits.margin and sensor.n_seen < WARM_UP:
            return OUT_OF_RANGE
    jump[0] = distance if sensor.n_seen >= WARM_UP else 0
    return OK


cdef inline double mean_of_run(const Sensor* sensor) noexcept nogil:
    return sensor.run_total / sensor.run_length if sensor.run_length else 0


cdef inline double median(double a, double b, double c) noexcept nogil:
    return max(min(a, b), min(max(a, b), c))


cdef void warm_up(Sensor* sensor, const Limits* limits, double value) noexcept nogil:
    """Starts the line from the first four readings, so that no one spike can tilt it."""
    cdef double* first = &sensor.run_least  # and the next three, which no run needs yet
    cdef double rise
    first[<int>sensor.n_seen] = sensor.level = value
    sensor.n_seen += 1
    if sensor.n_seen == WARM_UP:
        rise = median(first[1] - first[0], first[2] - first[1], first[3] - first[2])
        rise *= limits.gain > 0.5  # in a noisy sensor it is mostly noise
        sensor.level = median(first[1] + 2 * rise, first[2] + rise, first[3])
        sensor.trend, sensor.previous = rise / max(sensor.silent_for, 1), sensor.level


cdef double extend_run(Sensor* sensor, const Limits* limits, double value,
                       double jump) noexcept nogil:
    """Takes in a reading. Returns its distance from the old line while a run lasts, else 0."""
    cdef double size, distance = 0, elapsed = max(sensor.silent_for, 1)
    cdef double rise = value - sensor.previous
    sensor.previous = value
    value -= sensor.offset
    if sensor.n_seen < WARM_UP:
        warm_up(sensor, limits, value)
        return 0
    if sensor.run_length:
        distance = (value - sensor.old_level) / sensor.old_noise
        if distance * sensor.run_length / sensor.run_total < 0.3:  # it was a spike
            sensor.level, sensor.trend = sensor.old_level, sensor.old_trend
            sensor.run_length = sensor.run_total = distance = 0
            jump = (value - sensor.level) / noise_of(sensor, limits)
        elif fabs(jump) > 2 * fabs(mean_of_run(sensor)) + OPENS_RUN:  # a larger one begins
            sensor.run_length = sensor.run_total = 0
    if not sensor.run_length and fabs(jump) > OPENS_RUN:
        sensor.old_level, sensor.old_trend, distance = sensor.level, sensor.trend, jump
        sensor.old_noise = noise_of(sensor, limits)
        sensor.run_rise = rise / sensor.old_noise
    if distance:
        size = fabs(distance)
        sensor.run_least = min(sensor.run_least, size) if sensor.run_length else size
        sensor.run_length += 1
        sensor.run_total += distance
    # 0.8 is the mean size of a standard normal.
    size = min(fabs(jump), 3) * max(1 + sensor.roughness, 1) / 0.8
    sensor.roughness += ROUGHNESS_GAIN * (size - 1 - sensor.roughness)
    sensor.n_seen += 1
    cdef double gain = min(max(limits.gain * elapsed, 1 / sensor.n_seen), 1)
    cdef double error = value - sensor.level
    sensor.level += gain * error
    sensor.trend += limits.gain * limits.gain / (4 - 2 * limits.gain) * error / elapsed
    return distance


cdef void close_run(Sensor* sensor, const Limits* limits, double last, bint shared,
                    bint repaired, double* largest_step) noexcept nogil:
    """A level run larger than any in training is a step to take out, unless it is a real event:
    one that other sensors share, toward wear, or away from it in nearly all.
    """
    cdef double mean = mean_of_run(sensor)
    sensor.run_length = sensor.run_total = 0
    if max(fabs(last - mean), fabs(mean) - sensor.run_least) > 0.2 * fabs(mean) + 3:
        return
    if sensor.run_rise / mean < 0.3:  # the line was off, and the readings went on as before
        return
    if not shared:
        largest_step[0] = max(largest_step[0], fabs(mean))
    elif repaired or mean * limits.wear_side >= 0 or fabs(mean) < 1.5 * limits.largest_step:
        return
    if fabs(mean) > limits.largest_step:
        sensor.offset += mean * sensor.old_noise
        sensor.level, sensor.trend = sensor.old_level, sensor.old_trend
        if fabs(sensor.offset) < 0.3 * fabs(mean) * sensor.old_noise:  # it stepped back
            sensor.offset = 0


def check(const double[:, ::1] raw, const double[:, ::1] values, const double[::1] gaps,
          const Py_ssize_t[::1] offsets, const double[:, ::1] limit_rows, double run_rows,
          double[:, :] memory):
    """Returns, by cell: the readings to trust, a status, how overdue a lost one is, and its
    distance from the line; by row: the share of importance that has news; by unit and sensor: the
    largest step. `values` are `raw` without the effect of the settings.
    """
    cdef Py_ssize_t n = values.shape[0], p = values.shape[1], unit, t, i
    if (memory.shape[0], memory.shape[1]) != (offsets.shape[0] - 1, p * MEMORY_PER_SENSOR):
        raise ValueError("The memory does not belong to these units and sensors.")
    if not p or limit_rows.shape[0] * limit_rows.shape[1] * sizeof(double) != p * sizeof(Limits):
        raise ValueError("The limits do not belong to these sensors.")
    if memory.strides[1] != sizeof(double):
        raise ValueError("Each unit's memory must be contiguous.")
    results = (np.empty((n, p)), np.empty((n, p), np.int8), np.zeros((n, p)), np.empty((n, p)),
               np.zeros(n), np.zeros((offsets.shape[0] - 1, p)))
    cdef double[:, ::1] trusted = results[0], overdue = results[2], jumps = results[3]
    cdef signed char[:, ::1] status = results[1]
    cdef double[:, ::1] largest_steps = results[5]
    cdef double[::1] news = results[4], distances = np.empty(p)
    cdef const Limits* limits = <const Limits*>&limit_rows[0, 0]
    cdef Sensor* sensors
    cdef Sensor* sensor
    cdef int verdict, n_jumping, n_wearing, n_recovering
    cdef double value, outside, mean, elsewhere, largest_run, second_run
    with nogil:
        for unit in range(offsets.shape[0] - 1):
            sensors = <Sensor*>&memory[unit, 0]
            for t in range(offsets[unit], offsets[unit + 1]):
                n_jumping = n_wearing = n_recovering = 0
                largest_run = second_run = 0
                for i in range(p):
                    sensor, jumps[t, i], distances[i] = sensors + i, NAN, 0
                    status[t, i] = screen(sensor, limits + i, raw[t, i], values[t, i], gaps[t],
                                          &jumps[t, i])
                    if not isnan(jumps[t, i]):
                        distances[i] = extend_run(sensor, limits + i, values[t, i], jumps[t, i])
                    elif status[t, i] >= FROZEN and sensor.run_length:
                        sensor.level, sensor.trend = sensor.old_level, sensor.old_trend
                        sensor.run_length = sensor.run_total = 0
                    n_jumping += fabs(distances[i]) > max(LARGE, limits[i].largest_jump / 2)
                    n_wearing += limits[i].wear_side != 0
                    n_recovering += sensor.run_total * limits[i].wear_side < 0
                    mean = fabs(mean_of_run(sensor))
                    if 2 * sensor.run_length >= run_rows and mean > limits[i].notable_step:
                        second_run = max(second_run, min(largest_run, mean))
                        largest_run = max(largest_run, mean)
                for i in range(p):
                    sensor, verdict = sensors + i, status[t, i]
                    if not isnan(jumps[t, i]):
                        mean = fabs(mean_of_run(sensor))
                        if sensor.run_length >= run_rows:
                            elsewhere = second_run if mean == largest_run else largest_run
                            close_run(sensor, limits + i, distances[i], elsewhere > SHARED * mean,
                                      n_recovering > REPAIR * n_wearing, &largest_steps[unit, i])
                        elif mean > limits[i].largest_jump and n_jumping < 2:
                            verdict = STEP  # held back until it shows what it is
                        value = values[t, i] - sensor.offset
                        outside = max(limits[i].lowest - value, value - limits[i].highest)
                        if (verdict == OK and outside > limits[i].margin
                                and (value - limits[i].lowest) * limits[i].wear_side < 0):
                            verdict = OUT_OF_RANGE
                        elif (limits[i].largest_step < INFINITY
                              and max(outside, fabs(sensor.offset))
                              > IMPLAUSIBLE * (limits[i].highest - limits[i].lowest)):
                            verdict = STEP
                    if verdict != MISSING:
                        sensor.verdict = verdict
                    if verdict == OK:
                        trusted[t, i] = value = values[t, i] - sensor.offset
                        sensor.silent_for = 0
                        if not sensor.repeats or limits[i].most_repeats > 4 * run_rows:
                            news[t] += limits[i].importance
                        if sensor.offset:
                            verdict = STEP
                        elif max(limits[i].lowest - value,
                                 value - limits[i].highest) > limits[i].margin:
                            verdict = OUT_OF_RANGE  # but toward failure, so it is kept
                    else:
                        trusted[t, i] = NAN
                        overdue[t, i] = max(sensor.silent_for - limits[i].usual_silence, 0)
                        if not sensor.n_seen and not limits[i].usual_silence:
                            overdue[t, i] += PATIENCE
                        if verdict == MISSING and overdue[t, i] < PATIENCE:
                            verdict = OK
                    status[t, i] = verdict
    return results

"""The fixed text of an exported filter's three files. `$name` is the prefix, and `$NAME` too."""

from string import Template

# Each file starts with these words, by which a later export knows that it may replace it.
BANNER = "/* Written by dajax"

HEADER = Template("""\
$banner $version: $filter. Export it again, rather than edit it.
 *
 *     ${name}_state s;
 *     ${name}_init(&s);
 *     int status = ${name}_step(&s, t, values);
 *     ${name}_mean(&s, mean);
 *     ${name}_cov(&s, cov);
 *
 * It is C99. It needs libm and IEEE 754 doubles, and has no heap, recursion or mutable globals.
 * Every array is flat, in row-major order.
 */
#ifndef ${NAME}_H
#define ${NAME}_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_STATES $states /* the entries of the mean */
#define ${NAME}_ERRORS $errors /* the rows and the columns of the covariance */
#define ${NAME}_VALUES $values /* the values of a row */
#define ${NAME}_INNOVATIONS $innovations /* the entries of an innovation */

/* The most passes that one step may make through all its loops of unknown length together. A step
 * that needs more fails with ${NAME}_NOT_CONVERGED. Define a lower one to bound the time of a step.
 */
#ifndef ${NAME}_MOST_PASSES
#define ${NAME}_MOST_PASSES 50000000
#endif

/* The entries of the mean. */
enum {
$state_names
};

/* The rows and the columns of the covariance. */
enum {
$error_names
};

/* The values of a row. */
enum {
$value_names
};

/* The statuses. ${NAME}_INVALID_INPUT is for a time that is not finite or is before the last, and
 * for an infinite value. After any but ${NAME}_OK and ${NAME}_INCONSISTENT, the state is unchanged.
 */
enum {
$statuses
};

/* All that the filter knows. It is plain data, which may be copied or stored. */
typedef struct {
$fields
} ${name}_state;

/* Set the state to the tracker's time, estimate and args when it was exported. */
void ${name}_init(${name}_state *s);

/* Predict to the time t, and update with ${NAME}_VALUES values. NaN marks one that was not
 * measured. Returns a status.
 */
int ${name}_step(${name}_state *s, double t, const double *values);

/* Copy out the mean: ${NAME}_STATES numbers. */
void ${name}_mean(const ${name}_state *s, double *mean);

/* Copy out the covariance: ${NAME}_ERRORS * ${NAME}_ERRORS numbers. */
void ${name}_cov(const ${name}_state *s, double *cov);

#ifdef __cplusplus
}
#endif

#endif
""")

SOURCE = Template("""\
$banner $version, from the traced program of $filter. See $name.h. */
#include "$name.h"

#include <float.h>
#include <math.h>

#if DBL_MANT_DIG != 53
#error "This filter needs IEEE 754 double precision."
#endif
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "This filter tests for NaN, which -ffast-math and -ffinite-math-only would hide."
#endif

$definitions

static const ${name}_state first = {
$first
};

void ${name}_init(${name}_state *s)
{
    /* GCC would compile an assignment of the struct into a store for each of its numbers. */
    for (unsigned long i = 0; i < sizeof first; ++i) {
        ((unsigned char *)s)[i] = ((const unsigned char *)&first)[i];
    }
}

void ${name}_mean(const ${name}_state *s, double *mean)
{
    for (int i = 0; i < ${NAME}_STATES; ++i) {
        mean[i] = s->own.mean[i];
    }
}

void ${name}_cov(const ${name}_state *s, double *cov)
{
    const int n = ${NAME}_ERRORS;
    for (int i = 0; i < n; ++i) {
        for (int j = 0; j < n; ++j) {
            double sum = 0.0;
            for (int k = 0; k < n; ++k) {
                sum += s->own.chol[n * i + k] * s->own.chol[n * j + k];
            }
            cov[n * i + j] = sum;
        }
    }
}

int ${name}_step(${name}_state *s, double t, const double *values)
{
    long passes = ${NAME}_MOST_PASSES;
    (void)passes;
$body
}
""")

TEST = Template("""\
$banner $version. This program gives the filter $count rows, and compares its answers
 * with those that JAX gave. It returns zero if they agree. Build it on the target, as by
 *
 *     cc -std=c99 -O2 ${name}_test.c $name.c -lm
 */
#include "$name.h"

#include <math.h>
#include <stdio.h>

/* The share of a standard deviation by which a mean may differ, beyond its own rounding. An entry
 * of the covariance may differ by this share of the product of two.
 */
#ifndef TOLERANCE
#define TOLERANCE 1e-6
#endif

$tables

static int differs(const char *what, long row, double found, double expected, double allowed)
{
    if (fabs(found - expected) <= allowed) {
        return 0;
    }
    printf("row %ld: %s is %.17g, but should be %.17g\\n", row, what, found, expected);
    return 1;
}

int main(void)
{
    enum { n = ${NAME}_STATES, d = ${NAME}_ERRORS, m = ${NAME}_VALUES };
    static ${name}_state s;
    static double mean[n], cov[d * d];
    int faults = 0;
    ${name}_init(&s);
    for (long row = 0; row < $count && !faults; ++row) {
        const double *y = &values[m * row];
$settings
        /* A time that is not finite is refused, and leaves the state as it was. */
        const int refusal = ${name}_step(&s, row % 2 ? NAN : -INFINITY, y);
        faults += differs("the status of a bad time", row, refusal, ${NAME}_INVALID_INPUT, 0.0);

        faults += differs("the status", row, ${name}_step(&s, times[row], y), statuses[row], 0.0);
        ${name}_mean(&s, mean);
        ${name}_cov(&s, cov);
        for (int i = 0; i < n; ++i) {
            const double x = means[n * row + i];
            const double allowed = TOLERANCE * spreads[n * row + i] + 1e-10 * fabs(x);
            faults += differs("a mean", row, mean[i], x, allowed);
        }
        const double *p = &covs[d * d * row];
        for (int i = 0; i < d * d; ++i) {
            const double scale = sqrt(p[i / d * (d + 1)]) * sqrt(p[i % d * (d + 1)]);
            faults += differs("a covariance", row, cov[i], p[i], TOLERANCE * scale);
        }
    }
    puts(faults ? "$name: FAILED" : "$name: all $count rows agree with JAX");
    return faults != 0;
}
""")

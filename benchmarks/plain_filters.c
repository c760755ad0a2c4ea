/* Two extended Kalman filters as an engineer would code them: covariance form, and no checks. */
#include <math.h>
#include <string.h>

/* The pendulum, with its transition matrix by RK4. The number of substeps is chosen by the caller. */
static void pendulum_rates(const double *y, double *rates)
{
    const double slope = -cos(y[0]);
    rates[0] = y[1];
    rates[1] = -sin(y[0]);
    /* P' = F P + P F' + Q, for the three distinct entries of P. */
    rates[2] = 2 * y[3];
    rates[3] = y[4] + slope * y[2];
    rates[4] = 2 * slope * y[3] + 1e-4;
}

/* `y` holds the mean, and then P00, P01 and P11. */
void pendulum_step(double *y, double dt, const double *values, int substeps)
{
    const double h = dt / substeps;
    for (int step = 0; step < substeps; ++step) {
        double k[4][5], z[5];
        pendulum_rates(y, k[0]);
        for (int stage = 1; stage < 4; ++stage) {
            for (int i = 0; i < 5; ++i) {
                z[i] = y[i] + (stage < 3 ? h / 2 : h) * k[stage - 1][i];
            }
            pendulum_rates(z, k[stage]);
        }
        for (int i = 0; i < 5; ++i) {
            y[i] += h / 6 * (k[0][i] + 2 * k[1][i] + 2 * k[2][i] + k[3][i]);
        }
    }
    const double slope = cos(y[0]);
    const double variance = slope * slope * y[2] + 1e-4;
    const double gain[2] = {slope * y[2] / variance, slope * y[3] / variance};
    const double innovation = values[0] - sin(y[0]);
    y[0] += gain[0] * innovation;
    y[1] += gain[1] * innovation;
    y[2] -= gain[0] * gain[0] * variance;
    y[3] -= gain[0] * gain[1] * variance;
    y[4] -= gain[1] * gain[1] * variance;
}

/* c = a b, or a b' if `transposed`, for an a of `rows` by `inner`. */
static inline void multiply(
    const double *a, const double *b, double *c, int rows, int inner, int columns, int transposed)
{
    for (int i = 0; i < rows; ++i) {
        for (int j = 0; j < columns; ++j) {
            double sum = 0;
            for (int k = 0; k < inner; ++k) {
                sum += a[inner * i + k] * (transposed ? b[inner * j + k] : b[columns * k + j]);
            }
            c[columns * i + j] = sum;
        }
    }
}

/* Constant velocity in three dimensions, with the position measured. `y` holds x, and then P. */
void velocity_step(double *y, double dt, const double *values, int substeps)
{
    double *p = y + 6;
    double f[36] = {0}, h[18] = {0}, x[6], fp[36], ph[18], s[9], inverse[9], gain[18], change[36];
    (void)substeps;
    for (int i = 0; i < 6; ++i) {
        f[7 * i] = 1;
    }
    for (int i = 0; i < 3; ++i) {
        f[7 * i + 3] = dt;
        h[7 * i] = 1;
    }
    multiply(f, y, x, 6, 6, 1, 0);
    multiply(f, p, fp, 6, 6, 6, 0);
    multiply(fp, f, p, 6, 6, 6, 1);
    for (int i = 0; i < 6; ++i) {
        p[7 * i] += i < 3 ? 1e-4 : 1e-2;
    }
    multiply(p, h, ph, 6, 6, 3, 1);
    multiply(h, ph, s, 3, 6, 3, 0);
    for (int i = 0; i < 3; ++i) {
        s[4 * i] += 0.25;
    }
    /* The inverse of S, by its cofactors. */
    for (int i = 0; i < 3; ++i) {
        for (int j = 0; j < 3; ++j) {
            const int a = (i + 1) % 3, b = (i + 2) % 3, c = (j + 1) % 3, d = (j + 2) % 3;
            inverse[3 * j + i] = s[3 * a + c] * s[3 * b + d] - s[3 * a + d] * s[3 * b + c];
        }
    }
    const double determinant = s[0] * inverse[0] + s[1] * inverse[3] + s[2] * inverse[6];
    for (int i = 0; i < 9; ++i) {
        inverse[i] /= determinant;
    }
    multiply(ph, inverse, gain, 6, 3, 3, 0);
    memcpy(y, x, sizeof x);
    for (int i = 0; i < 6; ++i) {
        for (int j = 0; j < 3; ++j) {
            y[i] += gain[3 * i + j] * (values[j] - x[j]);
        }
    }
    multiply(gain, ph, change, 6, 3, 6, 1);
    for (int i = 0; i < 6; ++i) {
        for (int j = 0; j <= i; ++j) {
            p[6 * i + j] = p[6 * j + i] = p[6 * i + j] - change[6 * i + j];
        }
    }
}

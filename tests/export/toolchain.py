"""Compiling C with every warning as an error, and running an exported filter over rows."""

import os
import shutil
import subprocess

import numpy as np
import pytest

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
SANITIZED = ["-g", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
CORTEX_M7 = ["-mcpu=cortex-m7", "-mthumb", "-mfpu=fpv5-d16", "-mfloat-abi=hard"]

# It reads rows of doubles, and writes the status, the mean and the covariance after each.
DRIVER = """
#include <stdio.h>
#include <string.h>
#include "nav.h"

int main(void)
{
    static nav_state s, before;
    static double t, values[NAV_VALUES], mean[NAV_STATES], cov[NAV_ERRORS * NAV_ERRORS];
    nav_init(&s);
    while (fread(&t, sizeof t, 1, stdin) && fread(values, sizeof values, 1, stdin)) {
        READ_SETTINGS
        memcpy(&before, &s, sizeof s);
        const double status = nav_step(&s, t, values);
        if (status != NAV_OK && status != NAV_INCONSISTENT && memcmp(&before, &s, sizeof s)) {
            return 3;
        }
        nav_mean(&s, mean);
        nav_cov(&s, cov);
        fwrite(&status, sizeof status, 1, stdout);
        fwrite(mean, sizeof mean, 1, stdout);
        fwrite(cov, sizeof cov, 1, stdout);
    }
    return 0;
}
"""


def compiler(name):
    if shutil.which(name) is None:
        message = f"{name} is not installed"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(message)
    return name


def run(*command, folder, given=None):
    done = subprocess.run(command, cwd=folder, input=given, capture_output=True, timeout=600)
    assert (done.returncode, done.stderr.decode()[:3000]) == (0, ""), done.stdout[:1000]
    return done.stdout


def build(folder, *sources, flags=(), cc="gcc", program="program"):
    run(compiler(cc), *STRICT, *flags, *sources, "-lm", "-o", program, folder=folder)
    return folder / program


class Exported:
    """A tracker in C. `settings` are the members of its struct that are set before each row."""

    def __init__(self, tracker, folder, settings=(), flags=SANITIZED, cc="gcc"):
        tracker.export_c(folder)
        reads = (f"if (!fread(&s.{x}, sizeof s.{x}, 1, stdin)) return 2;" for x in settings)
        (folder / "driver.c").write_text(DRIVER.replace("READ_SETTINGS", "\n        ".join(reads)))
        self.folder = folder
        self.program = build(folder, "driver.c", "nav.c", flags=flags, cc=cc)
        self.size = len(tracker.estimate.mean)
        self.errors = len(tracker.estimate.chol)

    def __call__(self, times, *columns):
        """The statuses, the means and the covariances, for these values and then settings."""
        rows = np.column_stack([times, *(np.reshape(x, (len(times), -1)) for x in columns)])
        output = run(self.program, folder=self.folder, given=rows.astype(float).tobytes())
        table = np.frombuffer(output).reshape(len(times), -1)
        statuses, means, covs = np.hsplit(table, [1, 1 + self.size])
        return statuses[:, 0], means, covs.reshape(-1, self.errors, self.errors)


def assert_equal_runs(found, result, tolerance=1e-9):
    """Each mean is compared with the largest of its entry, and each covariance as a correlation."""
    statuses, means, covs = found
    assert not statuses.any()
    expected = np.asarray(result.mean)
    assert (np.abs(means - expected) / np.abs(expected).max(axis=0)).max() < tolerance
    std = np.asarray(result.std)
    assert (np.abs(covs - result.cov) / (std[:, :, None] * std[:, None])).max() < 100 * tolerance

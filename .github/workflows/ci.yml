name: CI

on:
  push:
    branches: [main]
  pull_request:

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # the tests compare with the last release
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.13
            3.11
      # The tracking files are not in the repository. Where the variable DAJAX_TEST_DATA names no
      # folder of them on the runner, CI is unset so that their tests skip instead of failing.
      - run: |
          [ -d "$DAJAX_TEST_DATA" ] || unset CI
          bash .ci/run
        env:
          DAJAX_TEST_DATA: ${{ vars.DAJAX_TEST_DATA }}

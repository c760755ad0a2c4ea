name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 3 * * 0"  # every Sunday
  workflow_dispatch:

# The tracking files are not in the repository. Where this names no folder of them on the runner,
# each job unsets CI, so that their tests skip instead of failing.
env:
  DAJAX_TEST_DATA: ${{ vars.DAJAX_TEST_DATA }}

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
      - run: |
          [ -d "$DAJAX_TEST_DATA" ] || unset CI
          bash .ci/run

  weekly:
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-latest
    timeout-minutes: 350
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", target: test-slow }
          - { python: "3.11", target: validate }
          - { python: "3.13", target: test-ci }  # the quick tests and the contract on the newest JAX
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: sudo apt-get update && sudo apt-get install -y clang gcc-arm-none-eabi
      - run: |
          [ -d "$DAJAX_TEST_DATA" ] || unset CI
          make ${{ matrix.target }}

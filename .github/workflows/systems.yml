# Installs the package and CmdStan as the manual says, on the systems that .ci/run can only link for.
name: Other systems

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  install-and-fit:
    strategy:
      fail-fast: false
      matrix:
        system: [macos-latest, ubuntu-24.04-arm, windows-latest]
    runs-on: ${{ matrix.system }}
    timeout-minutes: 60
    defaults:
      run:
        shell: bash
    env:
      OMP_NUM_THREADS: "1"
      OPENBLAS_NUM_THREADS: "1"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: python -m pip install . hypothesis pytest

      - name: Fit with no CmdStan
        run: |
          lawpal doctor
          lawpal demo sars --engine embedded --chains 2 --warmup 100 --draws 100 --out "$RUNNER_TEMP/embedded"

      # The runner has another MinGW on its PATH, which would be taken unless RTools were named.
      - name: Install RTools
        if: runner.os == 'Windows'
        run: |
          python -m cmdstanpy.install_cxx_toolchain --silent
          printf 'CMDSTAN_TOOLCHAIN=%s\\.cmdstan\\RTools40\n' "$USERPROFILE" >> "$GITHUB_ENV"

      - name: Fit with CmdStan
        run: |
          lawpal install-cmdstan
          lawpal doctor
          lawpal demo sars --engine cmdstan --out "$RUNNER_TEMP/cmdstan"

      - name: Test the machine code, and the engines
        run: python -m pytest -m "not study" tests/filter tests/stan/engines/test_sampling.py

name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    name: ${{ matrix.steps || 'all default steps' }}
    runs-on: ubuntu-latest
    # Warnings are denied, and a newer Rust brings new ones.
    container: rust:1.95-bookworm
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        steps: ["", browser, platforms, semver, msrv]
    steps:
      - uses: actions/checkout@v4
        with:
          # The released commits are taken from the history.
          fetch-depth: 0
      - uses: actions/setup-node@v4
        with:
          node-version: 20
      - run: git config --global --add safe.directory "$PWD"
      - name: Install Python 2.7 for the Autobahn suite
        if: matrix.steps == ''
        run: |
          git clone --depth 1 https://github.com/pyenv/pyenv ~/.pyenv
          ~/.pyenv/bin/pyenv install 2.7.18
      - run: .ci/run ${{ matrix.steps }}

  actionlint:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
        with:
          environment-name: actionlint
          create-args: actionlint
      - run: .ci/run actionlint
        # The action activates its environment only in a login shell.
        shell: bash -el {0}

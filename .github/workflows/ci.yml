name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ci-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

env:
  RUSTUP_TOOLCHAIN: "1.95"
  # Its files would only swell the cache.
  CARGO_INCREMENTAL: "0"

jobs:
  check:
    name: ${{ matrix.script }}
    strategy:
      fail-fast: false
      matrix:
        script: [run lints, run tests, release-check]
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          # The release check builds an earlier commit.
          fetch-depth: 0
          persist-credentials: false
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal --component clippy,rustfmt
      - uses: actions/cache@v4
        with:
          path: |
            ~/.cargo/registry/cache
            ~/.cargo/bin/cargo-semver-checks
            target
          key: ${{ matrix.script }} ${{ env.RUSTUP_TOOLCHAIN }} ${{ hashFiles('Cargo.lock', 'Cargo.toml') }}
      - run: .ci/${{ matrix.script }}

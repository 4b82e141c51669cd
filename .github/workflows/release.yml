name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

env:
  RUSTUP_TOOLCHAIN: "1.95"

jobs:
  build:
    strategy:
      matrix:
        include:
          - { runner: ubuntu-24.04, target: x86_64-unknown-linux-gnu }
          - { runner: ubuntu-24.04-arm, target: aarch64-unknown-linux-gnu }
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    env:
      TARGET: ${{ matrix.target }}
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal
      - name: Build a static binary
        # Naming the target keeps the flag from build scripts and macros, which cannot be static.
        run: cargo build --locked --release --package dsn-cli --target "$TARGET"
        env:
          RUSTFLAGS: -C target-feature=+crt-static
      - name: Try it
        run: |
          dsn=target/$TARGET/release/dsn
          test "$("$dsn" --version)" = "dsn ${GITHUB_REF_NAME#v}"
          test -z "$(readelf --dynamic "$dsn" | sed -n '/NEEDED/p')"
          "$dsn" demo
      - name: Pack it
        run: |
          name=dsn-$GITHUB_REF_NAME-$TARGET
          mkdir "$name"
          cp -r "target/$TARGET/release/dsn" crates/dsn-cli/contrib/dsn.service README.md LICENSE-* docs "$name"
          tar -czf "$name.tar.gz" "$name"
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.target }}
          path: dsn-*.tar.gz
          if-no-files-found: error

  draft:
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          merge-multiple: true
      - name: Draft the release
        run: |
          sha256sum dsn-*.tar.gz > SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --draft --verify-tag --generate-notes dsn-*.tar.gz SHA256SUMS
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}

# From source, on any platform:
#   docker build -f docker/Dockerfile -t dsn .
# Around a static Linux binary that you put at docker/prebuilt/dsn, with no image to pull:
#   docker build -f docker/Dockerfile -t dsn --target prebuilt .

ARG RUST_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=scratch

FROM ${RUNTIME_IMAGE} AS runtime
# Your own ids here let the node read a bind-mounted Bitcoin Core directory.
ARG USER_ID=65532
ARG GROUP_ID=65532
# An empty /data and /tmp that the user may write to. A new volume inherits the owner.
COPY --chown=${USER_ID}:${GROUP_ID} docker/rootfs/ /
USER ${USER_ID}:${GROUP_ID}
ENV DSN_DATA_DIR=/data
WORKDIR /data
VOLUME /data
HEALTHCHECK --interval=10s --timeout=10s --start-period=2m --retries=3 \
    CMD ["/usr/local/bin/dsn", "status", "--check"]
ENTRYPOINT ["/usr/local/bin/dsn"]
CMD ["--help"]

# Docker's legacy builder runs every stage above its target. So this one comes before the first
# that pulls an image, and copies a directory, which exists even when the binary does not.
FROM runtime AS prebuilt
COPY docker/prebuilt/ /usr/local/bin/

FROM ${RUST_IMAGE} AS build
ARG PROFILE=release
WORKDIR /src
COPY Cargo.toml Cargo.lock ./
COPY proto proto
COPY crates crates
# With an explicit --target the flag leaves build scripts and macros alone, which cannot be static.
RUN target="$(rustc --print host-tuple)" \
    && RUSTFLAGS="-C target-feature=+crt-static" \
        cargo build --locked --profile "$PROFILE" --target "$target" -p dsn-cli \
    && if [ "$PROFILE" = dev ]; then directory=debug; else directory="$PROFILE"; fi \
    && strip -o /dsn "${CARGO_TARGET_DIR:-target}/$target/$directory/dsn"

FROM runtime AS source
COPY --from=build /dsn /usr/local/bin/dsn

# shellcheck shell=bash
# Building the image, which is named after the testnet.

RUST_IMAGE=${DSN_RUST_IMAGE:-rust:1.95-bookworm}
PROFILE=${DSN_PROFILE:-release}
# A Linux binary, given or built here. Empty when Docker builds from source.
BINARY=${DSN_BINARY:-}

build_image() {
    case ${BINARY:+given}:${DSN_BUILD:-} in
    given:*) wrap_binary ;;
    :host) build_on_host && wrap_binary ;;
    :docker) build_in_docker ;;
    :)
        if docker image inspect "$RUST_IMAGE" >/dev/null 2>&1 || docker pull "$RUST_IMAGE" >&2; then
            build_in_docker
        else
            say "Cannot pull $RUST_IMAGE, so building on this machine instead."
            build_on_host
            wrap_binary
        fi
        ;;
    *) die "DSN_BUILD is 'docker' or 'host', not '$DSN_BUILD'." ;;
    esac
    docker run --rm --network none "$NAME" --version >/dev/null ||
        die "dsn does not run in the image." \
            "DSN_BINARY must be a Linux binary for the engine's processor, and static unless it runs here." \
            "Unset it to have one built."
}

# docker_build CONTEXT [FLAG]...
docker_build() {
    local user=${SUDO_UID:-$(id -u)} group=${SUDO_GID:-$(id -g)}
    # The caller's ids can read the caller's --seed. Root's would defeat the non-root user.
    if [ "$user" -ne 0 ]; then
        set -- "$@" --build-arg "USER_ID=$user" --build-arg "GROUP_ID=$group"
    fi
    docker build --force-rm --file "$1/docker/Dockerfile" --tag "$NAME" "${@:2}" "$1"
}

build_in_docker() {
    say "Building the image from source. The first time takes several minutes."
    docker_build "$ROOT" --build-arg "RUST_IMAGE=$RUST_IMAGE" --build-arg "PROFILE=$PROFILE" >&2 ||
        die "the image did not build; the cause is above." \
            "If the compiler was killed, give Docker 4 GB of memory or more."
}

build_on_host() {
    local target directory=$PROFILE
    [ "$(uname -s)" = Linux ] ||
        die "a binary for the image can be built only on Linux, or in $RUST_IMAGE." \
            "Check that Docker can reach its registry, or name a mirror in DSN_RUST_IMAGE."
    command -v cargo >/dev/null ||
        die "Rust is not installed." "Get it from https://rustup.rs, or set DSN_BINARY."
    say "Building a static dsn. The first time takes several minutes."
    target=$(rustc --print host-tuple)
    if [ "$PROFILE" = dev ]; then directory=debug; fi
    (cd "$ROOT" && RUSTFLAGS="-C target-feature=+crt-static" cargo build --locked \
        --profile "$PROFILE" --target "$target" --target-dir target -p dsn-cli) ||
        die "dsn did not build; the cause is above."
    BINARY=$ROOT/target/$target/$directory/dsn
}

wrap_binary() {
    local context=$SCRATCH/context output
    [ -f "$BINARY" ] || die "DSN_BINARY names '$BINARY', which is not a file."
    say "Building the image around $BINARY"
    mkdir "$context"
    cp -R "$ROOT/docker" "$context/"
    install -m 755 "$BINARY" "$context/docker/prebuilt/dsn"
    # Only to save space, so a missing or foreign `strip` does not matter.
    strip "$context/docker/prebuilt/dsn" 2>/dev/null || true
    copy_libraries "$context/docker/rootfs"
    output=$(docker_build "$context" --target prebuilt 2>&1) || die "the image did not build." "$output"
}

# copy_libraries DIRECTORY: the image has no loader or shared libraries, so a binary that is not
# static takes this machine's along, at the same paths.
copy_libraries() {
    local library
    ldd "$BINARY" 2>/dev/null | sed -n 's|^[^/]*\(/.*\) (0x.*|\1|p' >"$SCRATCH/libraries" || true
    while IFS= read -r library; do
        mkdir -p "$1${library%/*}"
        install -m 755 "$library" "$1$library"
    done <"$SCRATCH/libraries"
}

# How the user runs dsn on this machine.
host_command() {
    if [ -n "$BINARY" ] && "$BINARY" --version >/dev/null 2>&1; then
        shell_path "$(absolute "$BINARY")"
    elif command -v dsn >/dev/null; then
        echo dsn
    elif [ "$PWD" = "$ROOT" ]; then
        echo 'cargo run --release --'
    else
        echo "cargo run --release --manifest-path $(shell_path "$ROOT/Cargo.toml") --"
    fi
}

# An absolute path, as short as it can be typed from here.
shell_path() {
    local path=${1#"$PWD"/}
    case $path in */*) ;; *) path=./$path ;; esac
    printf '%q' "$path"
}

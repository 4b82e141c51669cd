# shellcheck shell=bash
# Messages, and what the testnet owns in the container engine.

NAME=${DSN_TESTNET_NAME:-dsn-testnet}
# Containers, volumes and the network are found by this, so `down` needs no file to be intact.
LABEL=dsn.testnet=$NAME
STATE=$ROOT/testnet/state${DSN_TESTNET_NAME:+-$NAME}

say() {
    printf '%s\n' "$*" >&2
}

# die CAUSE [CURE]...
die() {
    printf 'error: %s\n' "$1" >&2
    shift
    if [ $# -gt 0 ]; then printf '  %s\n' "$@" >&2; fi
    exit 1
}

require_engine() {
    local answer pattern='^[a-z0-9][a-z0-9-]*$'
    [[ $NAME =~ $pattern ]] || die "DSN_TESTNET_NAME may have only a-z, 0-9 and '-'."
    command -v docker >/dev/null ||
        die "Docker is not installed." "Get it from https://docs.docker.com/get-docker/" \
            "or see a swarm without it: cargo run --release -- demo"
    answer=$(docker ps --quiet 2>&1) && return
    case $answer in
    *[Pp]ermission\ denied*)
        die "you may not use the Docker engine." \
            "Join its group with 'sudo usermod -aG docker \$USER', and log in again."
        ;;
    *)
        die "the Docker engine does not answer." \
            "Start Docker Desktop, or run 'sudo systemctl start docker'." "Docker said: $answer"
        ;;
    esac
}

find_compose() {
    if docker compose version >/dev/null 2>&1; then
        COMPOSE=(docker compose)
    elif command -v docker-compose >/dev/null; then
        COMPOSE=(docker-compose)
    else
        die "Docker Compose is not installed." "See https://docs.docker.com/compose/install/"
    fi
}

compose() {
    "${COMPOSE[@]}" --project-name "$NAME" --file "$STATE/compose.yaml" "$@"
}

# owned container|network|volume [FLAG]...
owned() {
    docker "$1" ls --quiet --filter "label=$LABEL" "${@:2}"
}

is_running() {
    [ "$(docker container inspect --format '{{.State.Running}}' "$NAME-$1" 2>/dev/null)" = true ]
}

require_peers() {
    local peer
    [ -n "$(owned container --all)" ] || die "the testnet is not up." "Start it with: testnet/run up"
    [ $# -gt 0 ] || die "name a peer: archive, dsn-N or parity-N."
    for peer in "$@"; do
        docker container inspect "$NAME-$peer" >/dev/null 2>&1 ||
            die "there is no peer '$peer'." "List the peers with: testnet/run status"
    done
}

# for_owned KIND COMMAND...: runs a docker command on all of that kind, if there are any.
for_owned() {
    local ids
    if [ "$1" = container ]; then ids=$(owned container --all); else ids=$(owned "$1"); fi
    if [ -n "$ids" ]; then xargs docker "$@" <<<"$ids" >/dev/null; fi
}

remove_containers() {
    for_owned container stop
    # A guest started with --rm may be removing itself just now.
    for_owned container rm --volumes 2>/dev/null || true
    for_owned network rm
}

remove_data() {
    for_owned volume rm
    rm -rf "$STATE"
}

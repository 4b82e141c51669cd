# shellcheck shell=bash
# Starting the network: all of it or nothing.

up() {
    local peer height started
    parse_options "$@"
    find_compose
    SCRATCH=$(mktemp -d) ROLL_BACK=''
    trap finish_up EXIT
    trap 'exit 130' INT TERM
    build_image

    if [ -n "$(owned volume)" ]; then ROLL_BACK=containers; else ROLL_BACK=everything; fi
    started=$SECONDS
    mkdir -p "$STATE"
    compose_file >"$STATE/compose.yaml"
    say "Starting the archive"
    explain_start_failure compose up --detach --remove-orphans archive
    await_peer archive 0 0
    height=$(field "$(status_json archive)" tip.height)

    say "Starting $((PEERS + PARITY)) DSNs at factor $FACTOR, to hold the chain up to block $height"
    explain_start_failure compose up --detach
    for peer in $(dsn_names); do await_peer "$peer" "$height" $((PEERS / FACTOR)); done
    # Only now, since a peer's own progress says nothing of a parity node that is still filling.
    if [ "$PARITY" -gt 0 ]; then
        for peer in $(dsn_names); do await_peer "$peer" "$height" 0 "$PARITY"; done
    fi
    save_settings
    ROLL_BACK=''
    say "Up in $((SECONDS - started)) s. Copies of every transaction: $((PEERS / FACTOR))."
    instructions "$height"
}

finish_up() {
    rm -rf "$SCRATCH"
    if [ -n "$ROLL_BACK" ]; then
        remove_containers
        if [ "$ROLL_BACK" = everything ]; then remove_data; fi
        say "Nothing is left running."
    fi
}

# Runs a command that starts containers, and puts its failure in the user's terms.
explain_start_failure() {
    local output pattern='127\.0\.0\.1:([0-9]+)' taken='a port'
    local ports="$((PORT - 2)) to $((PORT + PEERS))"
    output=$("$@" 2>&1) && return
    case $output in
    *'container name'*'already in use'*)
        die "a container that is not the testnet's has one of its names." \
            "Remove it, or choose another DSN_TESTNET_NAME." "Docker said: $output"
        ;;
    *'address already in use'* | *'port is already allocated'* | *[Pp]'orts are not available'*)
        if [[ $output =~ $pattern ]]; then taken="port ${BASH_REMATCH[1]}"; fi
        if [ "$PARITY" -gt 0 ]; then ports="$ports and $(parity_port 1) to $(parity_port "$PARITY")"; fi
        die "$taken is in use, and the testnet needs $ports." \
            "Stop what is using it, or move the testnet: testnet/run up --port $((PORT + 1000))"
        ;;
    *) die "Docker could not start the containers." "$output" ;;
    esac
}

bitcoin_instructions() {
    local chain=$NETWORK address=127.0.0.1:$((PORT - 2))
    case $NETWORK in mainnet) chain=main ;; testnet3) chain='test' ;; esac
    if [ -n "$CHECKPOINT" ]; then
        echo "Bitcoin port: $address. A new bitcoind cannot start from a checkpointed swarm."
        return
    fi
    cat <<EOF
Start a Bitcoin Core node from the swarm's history:
  mkdir -p $(shell_path "$STATE/bitcoind") &&
    bitcoind -connect=$address -chain=$chain -datadir=$(shell_path "$STATE/bitcoind")
EOF
}

instructions() {
    local dsn data flags run height base=${CHECKPOINT%%:*}
    dsn=$(host_command) data="--data-dir $(shell_path "$STATE/host")"
    flags="$(chain_flags) --factor $FACTOR --window $WINDOW"
    run="${DSN_TESTNET_NAME:+DSN_TESTNET_NAME=$NAME }$(shell_path "$ROOT/testnet/run")"
    # The newest block that has left the window, if there is one.
    height=$(($1 - WINDOW > ${base:-0} ? $1 - WINDOW : $1))
    cat <<EOF

Dashboard: http://127.0.0.1:$((PORT - 1))/

Join from this machine:
  $dsn node $data $flags \\
    --listen /ip4/127.0.0.1/tcp/0 \\
    --bootstrap /ip4/127.0.0.1/tcp/$PORT --bootstrap /ip4/127.0.0.1/tcp/$((PORT + 1))

Then, in another terminal, recover a block:
  $dsn recover $height $data --out block.bin

$(bitcoin_instructions)

Or join as one more container:
  docker run --detach --name $NAME-guest --network $NAME --dns 127.0.0.1 \\
    --label $LABEL $NAME node $flags \\
    --bootstrap /dns4/archive/tcp/$PORT --bootstrap /dns4/dsn-1/tcp/$((PORT + 1))

Then recover a block there:
  $run exec guest recover $height --out block.bin

See the swarm, lose the archive, and finish:
  $run status
  $run stop archive
  $run down --wipe
EOF
}
